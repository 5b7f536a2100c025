"""What any release stored must open whole in this one."""

import gzip
import json
import subprocess
from pathlib import Path

import pytest

from tests.harness import Parts, ended, ok

RELEASES = sorted(Path(__file__).with_name("stored").glob("*.json.gz"))


def as_far_as(recorded, reply):
    """The reply without the fields that were added after the recording."""
    if isinstance(recorded, dict) and isinstance(reply, dict):
        return {name: as_far_as(recorded[name], value) for name, value in reply.items() if name in recorded}
    if isinstance(recorded, list) and isinstance(reply, list) and len(recorded) == len(reply):
        return [as_far_as(*pair) for pair in zip(recorded, reply, strict=True)]
    return reply


def test_there_is_a_stored_release():
    assert RELEASES


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_database_gives_its_replies_and_runs_its_waiting_jobs(release, tmp_path):
    recorded = json.loads(gzip.decompress(release.read_bytes()))
    lab = Parts(tmp_path, concurrency=1)
    try:
        lab.start_servers()
        psql = [
            lab.servers.postgres_tools() / "psql",
            "-X",
            "--set=ON_ERROR_STOP=1",
            lab.servers.database_url,
        ]
        dump = recorded["dump"].replace("SET transaction_timeout = 0;", "")  # unknown before Postgres 17
        subprocess.run(psql, input=dump, text=True, capture_output=True, check=True)
        lab.start()
        with lab.http(recorded["key"]) as http:
            for path, reply in recorded["replies"].items():
                assert as_far_as(reply, ok(http.get(path))) == reply, path
            for job in recorded["waiting"]:
                assert ended(http, {"id": job})["status"] == "succeeded"
    finally:
        lab.stop()
