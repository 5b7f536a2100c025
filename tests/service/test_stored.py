"""What any release stored must open whole in this one."""

import gzip
import json
import subprocess

import numpy as np
import pytest

from tests.harness import Parts, ended, ok
from tests.releases.artifacts import RELEASES, databases
from tests.service.stored.make import outcome, submit_with_keys

RECORDINGS = [path for release in RELEASES for path in databases(release)]


def as_far_as(recorded, reply):
    """The reply without the fields that were added after the recording."""
    if isinstance(recorded, dict) and isinstance(reply, dict):
        return {name: as_far_as(recorded[name], value) for name, value in reply.items() if name in recorded}
    if isinstance(recorded, list) and isinstance(reply, list) and len(recorded) == len(reply):
        return [as_far_as(*pair) for pair in zip(recorded, reply, strict=True)]
    return reply


def assert_same_answer(found, recorded):
    """A named optimizer keeps its numbers. The tuned path may take another route to as good a fit."""
    result, expected = found["result"], recorded["result"]
    assert (result["solver"]["method"], result["k"]) == (expected["solver"]["method"], expected["k"])
    error, expected_error = (each["metrics"]["representation_error"] for each in (result, expected))
    if expected["solver"]["method"] == "auto":  # a new run may find more rules, and a closer fit
        assert len(result["rules"]) >= len(expected["rules"])
        assert error <= 1.02 * expected_error
    else:
        assert as_far_as(expected["rules"], result["rules"]) == expected["rules"]
        assert error == pytest.approx(expected_error, rel=0.02)
    if expected["solver"]["optimizer"] == "mu":
        np.testing.assert_allclose(found["arrays/F"]["values"], recorded["arrays/F"]["values"], atol=1e-6)


def assert_follow_ups_work(http, job, result):
    """On rows made of its own factors."""
    k, profiles = result["k"], ok(http.get(f"{job}/arrays/G"))
    rows = np.random.default_rng(0).dirichlet(np.ones(k), 12) @ np.transpose(profiles["values"])
    matrix = {"matrix": {"values": rows.tolist(), "columns": profiles["row_ids"]}}
    assert len(ok(http.post(f"{job}/transform", json=matrix))["row_fit"]) == 12
    validation = ended(http, ok(http.post(f"{job}/validate", json=matrix), 202))
    assert len(ok(http.get(f"/v1/jobs/{validation['id']}/validation"))["factors"]) == k
    ok(http.patch(f"{job}/factors", json={"names": {"0": "first"}}))
    comparison = ok(http.get(f"{job}/comparison", params={"earlier": job.rpartition("/")[2]}))
    assert (comparison["changes"][0]["status"], comparison["names"]) == ("match", {"0": "first"})
    assert result["provenance"]["versions"]["rulenmf"] in http.get(f"{job}/methods").text


@pytest.mark.parametrize("recording", RECORDINGS, ids=lambda path: path.name)
def test_a_stored_database_gives_its_replies_and_runs_its_waiting_jobs(recording, tmp_path):
    recorded = json.loads(gzip.decompress(recording.read_bytes()))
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
            for path in (path for path in recorded["replies"] if path.endswith("/result")):
                job = path.removesuffix("/result")
                assert np.max(ok(http.get(f"{job}/arrays/shares"))["values"]) <= 1
                for rest in ("report", *(f"download?format={format}" for format in ("zip", "h5ad", "xlsx"))):
                    assert http.get(f"{job}/{rest}").status_code == 200, rest
                assert_follow_ups_work(http, job, recorded["replies"][path])
            outcomes = {job: outcome(http, job) for job in recorded["waiting"]}
            if "outcomes" in recorded:  # the oldest recording holds neither these nor keys
                for job, expected in recorded["outcomes"].items():
                    assert_same_answer(outcomes[job], expected)
                assert submit_with_keys(http) == recorded["repeated"]
    finally:
        lab.stop()
