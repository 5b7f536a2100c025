"""Disks that are really full: small file systems in memory, mounted only for the service."""

import gzip
import io
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from rulenmf_store.disk import RESERVE_BYTES
from tests.harness import Served, array, ended, eventually, ok, problem, run_job, small_job
from tests.programs import missing, program

MIB = 2**20
MOUNT = """
mount -t tmpfs -o size=256m data "$1" && mount -t tmpfs -o size=24m tmp "$2" && export TMPDIR="$2" &&
shift 2 && exec "$@"
"""


@contextmanager
def on_small_disks(folders, **settings):
    data, temporary = folders.mktemp("data"), folders.mktemp("tmp")
    user = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    prefix = [program("unshare"), *user, "--mount", "sh", "-c", MOUNT, "sh", data, temporary]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        missing("a mount namespace, for a file system that can be filled")
    with Served(data, prefix=prefix, concurrency=1, **settings) as served:
        inside = Path(f"/proc/{served.part.process.pid}/root")
        served.data, served.temporary = (inside / each.relative_to("/") for each in (data, temporary))
        yield served


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with on_small_disks(tmp_path_factory) as served:
        yield served


@contextmanager
def filled(folder, leaving=0):
    """As if another program had taken the space."""
    space = os.statvfs(folder)
    assert space.f_blocks * space.f_frsize <= 256 * MIB, "this is not one of the small file systems"
    filler = folder / "filler"
    try:
        with filler.open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, space.f_bavail * space.f_frsize - leaving)
        yield
    finally:
        filler.unlink()


def npy(n_bytes, columns=100):
    file = io.BytesIO()
    np.save(file, np.random.default_rng(0).random((n_bytes // 8 // columns, columns)))
    return file.getvalue()


def assert_full(response, place):
    assert f"{place} is too full" in problem(response, 507)
    assert response.json()["code"] == "disk_full"


def tall_job(http):
    """Its request is tiny, and its result is not."""
    dataset = ok(http.post("/v1/datasets", files={"file": npy(2 * MIB, columns=4)}), 201)
    return {"matrix": {"dataset": dataset["id"]}, "k": 3, "solver": {"method": "plain", "max_iter": 5}}


def waits_for_space(http, job):
    return (ok(http.get(f"/v1/jobs/{job['id']}"))["progress"] or {}).get("stage") == "waiting for disk space"


@pytest.mark.parametrize("packed", [False, True], ids=["as it arrives", "as it is unpacked"])
def test_a_full_temporary_folder_refuses_the_upload_and_nothing_else(service, http, packed):
    text = b"a,b\n" + b"1.000000000000000,2.000000000000000\n" * 500_000
    files = {"file": gzip.compress(text, 1) if packed else text}
    with filled(service.temporary, leaving=2 * MIB):
        assert_full(http.post("/v1/datasets", files=files), "temporary folder (TMPDIR)")
        run_job(http, small_job())
    assert ok(http.get("/v1/datasets"))["items"] == []
    assert ok(http.post("/v1/datasets", files=files), 201)["n_rows"] == 500_000


def test_near_the_end_of_the_disk_uploads_are_refused_and_a_finished_result_waits(service, http):
    body = tall_job(http)
    earlier, _ = run_job(http, body)
    with filled(service.data, leaving=RESERVE_BYTES + MIB):
        assert_full(http.post("/v1/datasets", files={"file": npy(8 * MIB)}), "database")
        job = ok(http.post("/v1/jobs", json=body), 202)
        eventually(lambda: waits_for_space(http, job))
        expected = array(http, earlier, "F")
        assert http.delete(f"/v1/jobs/{earlier['id']}").status_code == 204
    job = ended(http, job)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)
    np.testing.assert_array_equal(array(http, job, "F"), expected)
    assert len(ok(http.get("/v1/datasets"))["items"]) == 1


def test_a_job_that_waits_for_space_can_be_cancelled(service, http):
    body = tall_job(http)
    with filled(service.data, leaving=RESERVE_BYTES + MIB):
        job = ok(http.post("/v1/jobs", json=body), 202)
        eventually(lambda: waits_for_space(http, job))
        ok(http.post(f"/v1/jobs/{job['id']}/cancel"))
        eventually(
            lambda: (job["id"], "job stopped") in [(e.get("job_id"), e["message"]) for e in service.logs()]
        )


def test_when_postgres_itself_runs_out_of_space_nothing_is_lost(tmp_path_factory):
    """As with a Postgres on another machine: the disk that is watched is not the one that fills."""
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    with on_small_disks(tmp_path_factory, database_disk=elsewhere) as service, service.new_user() as http:
        body = tall_job(http)
        earlier, _ = run_job(http, body)
        expected = array(http, earlier, "F")
        pool = service.process_running(earlier)
        pool.suspend()
        job = ok(http.post("/v1/jobs", json=body), 202)
        with filled(service.data, leaving=MIB // 4):
            pool.resume()
            eventually(lambda: any("the result waits" in line["message"] for line in service.logs()))
            assert_full(http.post("/v1/datasets", files={"file": npy(8 * MIB)}), "database")
        eventually(lambda: service.readiness()["ready"])
        job = ended(http, job)
        assert (job["status"], job["attempts"]) == ("succeeded", 1)
        for each in (earlier, job):
            np.testing.assert_array_equal(array(http, each, "F"), expected)
        assert len(ok(http.get("/v1/datasets"))["items"]) == 1
