"""Real services for tests and benchmarks: real processes, on servers that they start themselves."""

import io
import json
import os
import re
import subprocess
import time
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from uuid import uuid4

import httpx
import numpy as np
import psutil
import psycopg

from rulenmf_cli.embedded import EmbeddedServers
from rulenmf_cli.processes import ChildProcess, listen, rulenmf_command
from rulenmf_migrations import migrate
from rulenmf_store.database import Database

EXAMPLES = Path(__file__).parents[1] / "examples"
ADMIN_KEY = "admin-key-of-the-tests"
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")

# A developer's own settings must never point a test at their real servers.
for _name in [name for name in os.environ if name.startswith("RULENMF_")]:
    if _name != "RULENMF_REFERENCE_DIR":
        del os.environ[_name]


def eventually(condition, seconds=180, what=None):
    """The first truthy value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting for {what or condition}"
        time.sleep(0.05)
    return value


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def ended(http, job, kind="jobs"):
    return ok(http.get(f"/v1/{kind}/{job['id']}", params={"wait": 200}))


def run_job(http, body):
    """The job and its result."""
    job = ended(http, ok(http.post("/v1/jobs", json=body), 202))
    assert job["status"] == "succeeded", job
    return job, ok(http.get(f"/v1/jobs/{job['id']}/result"))


def small_job(**changes):
    values = np.random.default_rng(0).random((30, 4)).round(3).tolist()
    matrix = {"values": values, "columns": list("abcd")}
    return {"matrix": matrix, "rules": ["a > 0.5", "a <= 0.5"], "k": 2, **changes}


def slow_job(iterations=1_000_000, seed=0):
    """With the default it runs for minutes; a thousand iterations take a fraction of a second."""
    values = np.random.default_rng(seed).integers(0, 100, (300, 100)).tolist()
    solver = {"optimizer": "mu", "lambda": 1, "tol": 0, "max_iter": iterations, "seed": seed}
    return {"matrix": values, "rules": [f"x{column} > 70" for column in range(12)], "k": 8, "solver": solver}


def problem(response, status):
    """The `detail` of a problem document."""
    document = ok(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert document["status"] == status
    return document["detail"]


def array(http, job, name):
    response = http.get(f"/v1/jobs/{job['id']}/arrays/{name}", params={"format": "npy"})
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


def upload(http, *paths, **options):
    files = [("file", (Path(path).name, Path(path).read_bytes())) for path in paths]
    return ok(http.post("/v1/datasets", files=files, data=options), 201)


def free_port():
    with listen("127.0.0.1", 0) as free:
        return free.getsockname()[1]


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def as_environment(settings):
    return {f"RULENMF_{name.upper()}": str(value) for name, value in settings.items()}


class Deployment:
    """What a test can do with any running service."""

    url = None
    admin_key = ADMIN_KEY

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.servers = EmbeddedServers(self.folder)
        self.log_file = self.folder / "output.log"

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def http(self, key=None, url=None):
        """A client with this key; the admin's by default."""
        headers = {"Authorization": f"Bearer {key or self.admin_key}"}
        return httpx.Client(base_url=url or self.url, headers=headers, timeout=220, trust_env=False)

    def new_key(self, user=None, **options):
        with self.http() as admin:
            return ok(admin.post("/v1/keys", json={"user": user or uuid4().hex, **options}), 201)

    def new_user(self):
        return self.http(self.new_key()["key"])

    @contextmanager
    def another_api(self, **settings):
        """This deployment, seen through one more API that has these settings. Far cheaper than a new one."""
        urls = {"database_url": self.servers.database_url, "broker_url": self.servers.broker_url}
        environment, view = self.environment | as_environment(urls | settings), copy(self)
        view.port = free_port()
        view.url = f"http://127.0.0.1:{view.port}"
        api = ChildProcess("api", rulenmf_command("api", f"--port={view.port}"), environment, self.log_file)
        api.start()
        try:
            eventually(lambda: view.readiness()["ready"], what="another API")
            yield view
        finally:
            api.stop()

    def sql(self, statement, *parameters):
        with psycopg.connect(self.servers.database_url, autocommit=True) as connection:
            cursor = connection.execute(statement, parameters or None)
            return cursor.fetchall() if cursor.description else None

    def readiness(self, url=None):
        with suppress(httpx.TransportError):
            return httpx.get(f"{url or self.url}/readyz", timeout=20, trust_env=False).json()
        return {"ready": False}

    def logs(self):
        lines = self.log_file.read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    def process_running(self, job, attempt=1, seconds=300):
        """The pool process that has the job, once one has."""

        def pids():
            started = (job["id"], f"job started, attempt {attempt}")
            return [line["pid"] for line in self.logs() if (line.get("job_id"), line["message"]) == started]

        return psutil.Process(eventually(pids, seconds, "the job to start")[-1])


class Served(Deployment):
    """`rulenmf serve`. Keywords are settings. Started again, it keeps its port and its data."""

    def __init__(self, folder, *, prefix=(), **settings):
        super().__init__(folder)
        self.environment = as_environment({"admin_key": ADMIN_KEY, **settings})
        self.prefix, self.port, self.part = prefix, 0, None

    def start(self):
        command = rulenmf_command("serve", f"--data-dir={self.folder}", f"--port={self.port}")
        self.log_file.touch()
        seen = self.log_file.stat().st_size
        self.part = ChildProcess("serve", [*self.prefix, *command], self.environment, self.log_file)
        self.part.start()

        def announced():
            output = self.log_file.read_bytes()[seen:].decode()
            assert self.part.running, output
            return re.search(r"ready at (http://[\d.]+:(\d+))", output)

        self.url, self.port = eventually(announced, 400, "serve to start").groups()

    def stop(self):
        self.part.stop(60)

    def processes(self):
        top = psutil.Process(self.part.process.pid)
        return [top, *top.children(recursive=True)]

    def process(self, name):
        """The part called api, worker, postgres or valkey."""
        prefixes = ("valkey", "redis") if name == "valkey" else name

        def find():
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(self.part.process.pid).children():
                    if alive(child) and (child.name().startswith(prefixes) or name in child.cmdline()):
                        return child
            return None

        return eventually(find, what=name)


class Parts(Deployment):
    """Postgres, Valkey, APIs and workers as separate processes that share only the two URLs."""

    def __init__(self, folder, *, apis=1, workers=1, **settings):
        super().__init__(folder)
        urls = {"database_url": self.servers.database_url, "broker_url": self.servers.broker_url}
        self.environment = as_environment({"admin_key": ADMIN_KEY, **urls, **settings})
        self.apis, self.workers, self.urls = [], [], []
        self.postgres = self.valkey = None
        for _ in range(apis):
            port = free_port()
            self.apis.append(self._part("api", f"--port={port}"))
            self.urls.append(f"http://127.0.0.1:{port}")
        self.workers = [self._part("worker") for _ in range(workers)]
        self.url = self.urls[0] if apis else None

    def _part(self, *arguments):
        return ChildProcess(arguments[0], rulenmf_command(*arguments), self.environment, self.log_file)

    def start_servers(self):
        self.servers.make_socket_dir()
        self.valkey, self.postgres = self.servers.valkey(), self.servers.postgres()
        self.valkey.start()
        self.postgres.start()
        self.database = Database(self.servers.database_url)
        self.database.wait_until_up(120)

    def start(self):
        if self.postgres is None:
            self.start_servers()
        migrate(self.database)
        for part in (*self.workers, *self.apis):
            part.start()
        if self.apis:
            eventually(lambda: self.readiness().get("workers") == len(self.workers), 400, "the parts")

    def stop(self):
        for part in (*self.apis, *self.workers, self.postgres, self.valkey):
            if part:
                part.stop()
        self.servers.remove_socket_dir()

    def command(self, *arguments, **settings):
        environment = {**os.environ, **self.environment, **as_environment(settings)}
        return subprocess.run(
            rulenmf_command(*arguments), env=environment, capture_output=True, text=True, timeout=300
        )
