"""A release's data folder, as its own Postgres left it, opens whole under today's `serve`.

`tests.service.stored.make` makes them. That of 0.1.0 is from the Postgres 18 that it bundled.
"""

import json
import subprocess

import pytest

from rulenmf_store.errors import SetupError
from tests.harness import Served, ended, ok, run_job, small_job
from tests.programs import missing
from tests.releases.artifacts import RELEASES, data_folder
from tests.service.test_stored import as_far_as


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_data_folder_opens_with_every_job_key_and_array(release, tmp_path):
    subprocess.run(["tar", "-xf", data_folder(release), "-C", tmp_path], check=True)
    recorded = json.loads((tmp_path / "recorded.json").read_text())
    served = Served(tmp_path, concurrency=1)
    try:
        served.servers.postgres_tools()
    except SetupError as offline:
        missing(str(offline))
    with served, served.http(recorded["key"]) as http:
        for path, reply in recorded["replies"].items():
            assert as_far_as(reply, ok(http.get(path))) == reply, path
        for job in recorded["waiting"]:
            assert ended(http, {"id": job})["status"] == "succeeded"
        run_job(http, small_job())
