"""A deployment in parts, with low limits, whose parts these tests stop and start."""

import gzip
import signal
import subprocess

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import Parts, alive, array, ended, eventually, ok, problem, run_job, slow_job, small_job

LIMITS = {
    "max_upload_bytes": 300_000,
    "max_json_bytes": 200_000,
    "max_unpacked_bytes": 1_000_000,
    "max_rows": 10_000,
    "max_rules": 20,
    "max_rule_length": 500,
    "max_k": 10,
    "max_waiting_jobs": 200,
    "max_study_jobs": 250,
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Parts(tmp_path_factory.mktemp("parts"), concurrency=1, **LIMITS) as parts:
        yield parts


@pytest.fixture
def http(lab):
    eventually(lambda: lab.readiness()["ready"])
    with lab.new_user() as client:
        yield client


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"rules": [f"a > 0.{n}" for n in range(21)]}, "MAX_RULES"),
        ({"rules": [" or ".join(["a > 0.5"] * 60)]}, "MAX_RULE_LENGTH"),
        ({"rules": ["not (" * 60 + "a > 0.5" + ")" * 60]}, "MAX_RULE_DEPTH"),
        ({"k": 11, "solver": "plain", "rules": None}, "MAX_K"),
        ({"solver": {"max_iter": 600_000, "restarts": 2}}, "MAX_ITERATIONS"),
        ({"matrix": [[1]] * 10_001}, "MAX_ROWS"),
        ({"grid": {"seed": list(range(251))}}, "MAX_STUDY_JOBS"),
        ({"grid": {"seed": list(range(201))}}, "MAX_WAITING_JOBS"),
    ],
)
def test_a_request_past_a_limit_is_told_which(http, changes, limit):
    path = "/v1/studies" if "grid" in changes else "/v1/jobs"
    assert f"RULENMF_{limit}" in problem(http.post(path, json=small_job(**changes)), 422)


def test_sizes_are_capped_as_sent_as_streamed_and_as_unpacked(http):
    assert "MAX_UPLOAD_BYTES" in problem(http.post("/v1/datasets", files={"file": b"1\n" * 200_000}), 413)
    assert "MAX_JSON_BYTES" in problem(http.post("/v1/jobs", content=iter([b" " * 1000] * 300)), 413)
    assert "too many values" in problem(http.post("/v1/jobs", content=b"[" + b"[]," * 50_000 + b"[]]"), 413)
    packed = gzip.compress(b"1,2\n" * 1_000_000)
    assert "MAX_UNPACKED_BYTES" in problem(http.post("/v1/datasets", files={"file": packed}), 422)
    declared = b"%%MatrixMarket matrix coordinate real general\n900000000 5 1\n1 1 1\n"
    assert "MAX_ROWS" in problem(http.post("/v1/datasets", files={"file": declared}), 422)


def test_one_users_full_queue_is_capped_and_holds_up_no_one_else(lab, http):
    blocker = ok(http.post("/v1/jobs", json=slow_job()), 202)
    lab.process_running(blocker)
    study = ok(http.post("/v1/studies", json=slow_job() | {"grid": {"seed": list(range(200))}}), 202)
    refused = http.post("/v1/jobs", json=small_job())
    assert "200 jobs waiting" in problem(refused, 429)
    assert int(refused.headers["retry-after"]) > 0
    with lab.new_user() as other:
        theirs = ok(other.post("/v1/jobs", json=small_job()), 202)
        http.post(f"/v1/jobs/{blocker['id']}/cancel")
        assert ended(other, theirs)["status"] == "succeeded"
    waited = (
        "SELECT count(*) FROM jobs a, jobs b "
        "WHERE a.study_id = %s AND b.id = %s AND a.started_at < b.started_at"
    )
    assert lab.sql(waited, study["id"], theirs["id"]) == [(0,)]
    assert http.delete(f"/v1/studies/{study['id']}").status_code == 204


def gauges(http):
    families = text_string_to_metric_families(http.get("/metrics").text)
    return {
        (sample.name, *sample.labels.values()): sample.value for each in families for sample in each.samples
    }


def test_while_redis_is_away_jobs_are_accepted_and_then_run(lab, http):
    lab.valkey.stop()
    state = lab.readiness()
    assert (state["ready"], state["broker"], state["database"], state["schema"]) == (False, False, True, True)
    job = ok(http.post("/v1/jobs", json=small_job()), 202)
    lab.valkey.start()
    assert ended(http, job)["status"] == "succeeded"


def test_while_postgres_is_away_callers_are_told_to_retry(lab, http):
    job, _ = run_job(http, small_job())
    lab.postgres.stop()
    reply = http.get(f"/v1/jobs/{job['id']}")
    assert "database" in problem(reply, 503)
    assert int(reply.headers["retry-after"]) > 0
    state = ok(http.get("/readyz"), 503)
    assert (state["database"], state["broker"]) == (False, True)
    assert gauges(http)["rulenmf_database_up",] == 0
    ok(http.get("/healthz"))
    lab.postgres.start()
    eventually(lambda: lab.readiness()["ready"])
    assert ok(http.get(f"/v1/jobs/{job['id']}")) == job


def test_a_schema_of_another_version_is_refused(lab, http):
    (current,) = lab.sql("SELECT version_num FROM alembic_version")[0]
    lab.sql("UPDATE alembic_version SET version_num = '9999'")
    try:
        state = lab.readiness()
        assert (state["ready"], state["database"], state["schema"]) == (False, True, False)
        for command in (["api", "--port=0"], ["worker"], ["migrate"]):
            run = lab.command(*command)
            assert (run.returncode != 0, "revision 9999" in run.stderr) == (True, True), run.stderr
    finally:
        lab.sql("UPDATE alembic_version SET version_num = %s", current)


def test_sigterm_hands_a_job_back_free_and_running_out_of_time_fails_it_alone(lab, http):
    (worker,) = lab.workers
    job = ok(http.post("/v1/jobs", json=slow_job()), 202)
    child = lab.process_running(job)
    worker.process.send_signal(signal.SIGTERM)
    assert worker.process.wait(120) == 0
    job = ok(http.get(f"/v1/jobs/{job['id']}"))
    assert (job["status"], job["attempts"], alive(child)) == ("queued", 0, False)
    assert lab.readiness()["workers"] == 0
    assert gauges(http)["rulenmf_jobs", "queued"] == 1

    behind = ok(http.post("/v1/jobs", json=small_job()), 202)
    worker.environment = {**worker.environment, "RULENMF_MAX_RUN_SECONDS": "3"}
    worker.start()
    job = ended(http, job)
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert "ran out of time" in job["error"]
    assert "ran out of time" in problem(http.get(f"/v1/jobs/{job['id']}/result"), 409)
    assert ended(http, behind)["status"] == "succeeded"


def test_keys_from_the_command_line(lab):
    key = lab.command("keys", "create", "grace").stdout.strip()
    with lab.http(key) as http:
        ok(http.get("/v1/jobs"))
        (line,) = [line for line in lab.command("keys", "list").stdout.splitlines() if "grace" in line]
        assert lab.command("keys", "revoke", line.split()[0]).returncode == 0
        problem(http.get("/v1/jobs"), 401)


def test_backup_and_restore(lab, tmp_path):
    key = lab.new_key()["key"]
    with lab.http(key) as http:
        job, result = run_job(http, small_job())
        F = array(http, job, "F")
    tools, dump = lab.servers.postgres_tools(), tmp_path / "rulenmf.dump"
    subprocess.run(
        [tools / "pg_dump", "--format=custom", f"--file={dump}", lab.servers.database_url], check=True
    )

    restored = Parts(tmp_path / "restored", workers=0)
    try:
        restored.start_servers()
        subprocess.run(
            [tools / "pg_restore", "--no-owner", f"--dbname={restored.servers.database_url}", dump],
            check=True,
        )
        restored.start()
        with restored.http(key) as http:
            assert ok(http.get(f"/v1/jobs/{job['id']}/result")) == result
            np.testing.assert_array_equal(array(http, job, "F"), F)
            ok(http.post("/v1/jobs", json=small_job()), 202)
    finally:
        restored.stop()
