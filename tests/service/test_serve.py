import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

from rulenmf_cli import embedded
from rulenmf_cli.processes import rulenmf_command
from rulenmf_store.database import Database
from tests.harness import THREAD_VARIABLES, Served, alive, array, eventually, ok, run_job, small_job


def test_serve_keeps_its_data_and_key_restarts_its_parts_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", f"redis+socket://{tmp_path}/of-another-program")
    with Served(tmp_path / "my data", admin_key="", concurrency=1) as served:
        served.admin_key = re.search(r"Admin key: (\S+)", served.log_file.read_text())[1]
        assert (served.folder / "admin-key").stat().st_mode & 0o077 == 0
        with served.http() as http:
            job, result = run_job(http, small_job())
            F = array(http, job, "F")
        servers = [served.process(name) for name in ("postgres", "valkey")]
        assert not any(server.net_connections("inet") for server in servers)
        assert served.servers.socket_dir.stat().st_mode & 0o077 == 0

        second = subprocess.run(
            rulenmf_command("serve", f"--data-dir={served.folder}", "--port=0"), capture_output=True
        )
        assert (second.returncode != 0, b"Another `rulenmf serve`" in second.stderr) == (True, True)

        for name in ("api", "postgres"):
            served.process(name).kill()
        eventually(lambda: served.log_file.read_text().count("starting it again") == 2)
        eventually(lambda: served.readiness()["ready"])

        orphans = served.processes()
        orphans[0].kill()
        eventually(lambda: not any(map(alive, orphans)), what="the parts to follow their supervisor")
        served.start()
        with served.http() as http:
            assert ok(http.get(f"/v1/jobs/{job['id']}/result")) == result
            np.testing.assert_array_equal(array(http, run_job(http, small_job())[0], "F"), F)
        assert served.log_file.read_text().count(served.admin_key) == 1
        everything, supervisor = served.processes(), served.part.process
    assert supervisor.returncode == 0
    assert not any(map(alive, everything))
    assert not served.servers.socket_dir.exists()


def test_jobs_together_take_no_more_threads_than_there_are_cores(service, http):
    run_job(http, small_job())
    pool = [
        child for child in service.process("worker").children() if "spawn_main" in " ".join(child.cmdline())
    ]
    for variable in THREAD_VARIABLES:
        assert 1 <= sum(int(child.environ()[variable]) for child in pool) <= psutil.cpu_count()


@pytest.mark.skipif(os.geteuid() != 0, reason="the other tests already run as an ordinary user")
def test_serve_as_an_ordinary_user():
    # As `daemon`. It may read anything, since this Python may live under root's home; it writes only its own.
    keep_reading = "--securebits=+no_setuid_fixup --inh-caps=+dac_read_search --ambient-caps=+dac_read_search"
    prefix = f"setpriv --reuid=1 --regid=1 --clear-groups {keep_reading}".split()
    if not shutil.which("setpriv") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("setpriv cannot change users here")
    with tempfile.TemporaryDirectory(prefix="a user") as home:
        os.chown(home, 1, 1)
        served = Served(Path(home), prefix=prefix, concurrency=1)
        served.environment["HOME"] = home
        with served, served.http() as http:
            run_job(http, small_job())
            assert {process.uids().real for process in served.processes()} == {1}


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_each_way_of_running_postgres_as_root_opens_the_others_data(tmp_path, monkeypatch):
    servers, opened = embedded.EmbeddedServers(tmp_path), 0
    for way in list(embedded._DROP_ROOT_PREFIXES):
        if subprocess.run(f"{way[0]} true", shell=True, capture_output=True).returncode:
            continue
        monkeypatch.setattr(embedded, "_DROP_ROOT_PREFIXES", [way])
        servers.make_socket_dir()
        postgres = servers.postgres()
        postgres.start()
        try:
            assert Database(servers.database_url).wait_until_up() is None
            opened += 1
        finally:
            postgres.stop()
            servers.remove_socket_dir()
    assert opened
