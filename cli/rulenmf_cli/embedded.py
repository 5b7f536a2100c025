"""A Postgres and a Valkey (or Redis) of our own, on Unix sockets in a private folder."""

import hashlib
import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil

from rulenmf_cli.binaries import postgres_folder, redis_program
from rulenmf_cli.processes import ChildProcess
from rulenmf_store.errors import SetupError

_NOBODY = 65534
_SETPRIV = (
    f"setpriv --reuid={_NOBODY} --regid={_NOBODY} --clear-groups --pdeathsig=keep "
    "--securebits=+no_setuid_fixup"
)
# Postgres refuses root. These run it as another user who can still reach folders under root's home, with
# no permission changed; containers forbid one or another. Each comes with the owner that its files need.
_DROP_ROOT_PREFIXES = [
    (f"unshare --user --map-user={_NOBODY} --map-group={_NOBODY}", 0),
    (f"{_SETPRIV} --inh-caps=+dac_read_search --ambient-caps=+dac_read_search", _NOBODY),
    (f"{_SETPRIV} --inh-caps=+dac_override --ambient-caps=+dac_override", _NOBODY),
]
_POSTGRES_SETTINGS = {"listen_addresses": "", "port": 5432, "max_connections": 200, "max_wal_size": "4GB"}


class EmbeddedServers:
    """The servers of one data folder, and their URLs. The caller must hold the folder's lock."""

    def __init__(self, data_dir: Path) -> None:
        self._data_dir = data_dir.resolve()
        self._cluster = self._data_dir / "postgres"
        # A socket's path holds about 100 bytes, so it cannot lie in the data folder.
        name = hashlib.sha256(os.fsencode(self._data_dir)).hexdigest()[:12]
        self.socket_dir = Path(f"/tmp/rulenmf-{os.geteuid()}-{name}")
        self.database_url = f"postgresql://rulenmf@/postgres?host={self.socket_dir}&port=5432"
        self.broker_url = f"redis+socket://{self.socket_dir}/valkey.sock"

    def make_socket_dir(self) -> None:
        """Create the sockets' folder, and kill any Postgres left by an earlier run. Call it first."""
        self._kill_stale_postgres()
        self.remove_socket_dir()
        try:
            self.socket_dir.mkdir(0o700)
        except OSError as error:
            raise SetupError(f"Cannot create the folder {self.socket_dir}: {error.strerror}.") from None

    def remove_socket_dir(self) -> None:
        shutil.rmtree(self.socket_dir, ignore_errors=True)

    def valkey(self) -> ChildProcess:
        """The Valkey process, not yet started. It keeps nothing on disk, so it is stopped by SIGKILL."""
        places = ["--unixsocket", f"{self.socket_dir}/valkey.sock", "--dir", str(self.socket_dir)]
        command = [str(redis_program()), *places, "--port", "0", "--save", ""]
        return ChildProcess(
            "valkey", command, log_file=self._data_dir / "valkey.log", stop_signal=signal.SIGKILL
        )

    def postgres(self) -> ChildProcess:
        """The Postgres process, not yet started. Runs initdb if needed. Raises SetupError."""
        tools = self.postgres_tools()
        as_user, owner = _drop_root(tools)
        if not self._cluster.exists():
            self._initdb(tools, as_user, owner)
        _chown_tree(self._cluster, owner)
        _chown_tree(self.socket_dir, owner)
        self._cluster.chmod(0o700)  # a copied folder may have lost the mode that Postgres insists on
        settings = {**_POSTGRES_SETTINGS, "unix_socket_directories": self.socket_dir}
        return ChildProcess(
            "postgres",
            [*as_user, tools / "postgres", "-D", self._cluster, *(f"--{k}={v}" for k, v in settings.items())],
            log_file=self._data_dir / "postgres.log",
            stop_signal=signal.SIGINT,  # its fast shutdown
            before_start=self._kill_stale_postgres,
        )

    def postgres_tools(self) -> Path:
        """The folder of `postgres`, `psql` and `pg_dump`, in the major version that this data needs."""
        version_file = self._cluster / "PG_VERSION"
        return postgres_folder(int(version_file.read_text()) if version_file.exists() else None)

    def _initdb(self, tools: Path, as_user: list[str], owner: int) -> None:
        """Run initdb in a draft folder and rename it, so that an interruption leaves no half-made cluster."""
        draft = self._cluster.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(0o700)
        _chown_tree(draft, owner)
        options = ["--username=rulenmf", "--auth=trust", "--encoding=UTF8", "--locale=C", "--data-checksums"]
        made = subprocess.run([*as_user, tools / "initdb", *options, draft], capture_output=True, text=True)
        if made.returncode:
            raise SetupError(f"Cannot create a database in {self._data_dir}:\n{made.stderr}")
        draft.rename(self._cluster)

    def _kill_stale_postgres(self) -> None:
        """After a kill -9: end what still runs on this cluster, and clear locks that name a dead process."""
        deadline = time.monotonic() + 10
        while leftovers := self._postgres_processes():
            for process in leftovers:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGQUIT if time.monotonic() < deadline else signal.SIGKILL)
            time.sleep(0.05)
        for lock in (self._cluster / "postmaster.pid", *self.socket_dir.glob(".s.PGSQL.*.lock")):
            lock.unlink(missing_ok=True)

    def _postgres_processes(self) -> list[psutil.Process]:
        everything = psutil.process_iter(["name", "cwd"])
        return [each for each in everything if each.info == {"name": "postgres", "cwd": str(self._cluster)}]


def _drop_root(tools: Path) -> tuple[list[str], int]:
    """A command prefix under which Postgres will run, and the user id that must own its files."""
    if os.geteuid() != 0:
        return [], os.geteuid()
    for prefix, owner in _DROP_ROOT_PREFIXES:
        with suppress(FileNotFoundError, subprocess.CalledProcessError):
            subprocess.run([*prefix.split(), tools / "postgres", "-V"], capture_output=True, check=True)
            return prefix.split(), owner
    raise SetupError(
        "Postgres does not run as root, and rulenmf cannot switch to another user here (with unshare or "
        "setpriv). Run rulenmf as an ordinary user, or set RULENMF_DATABASE_URL to your own Postgres."
    )


def _chown_tree(folder: Path, owner: int) -> None:
    if os.geteuid() == 0 and folder.stat().st_uid != owner:
        for path in (*folder.rglob("*"), folder):
            os.chown(path, owner, owner, follow_symlinks=False)
