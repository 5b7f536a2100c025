"""The quota, and what the admin may see and do."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.harness import Served, ended, eventually, ok, problem, slow_job, small_job
from tests.pages.reading import read

QUOTA = 2_000_000
PLAIN = {"k": 2, "solver": "plain"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("quota"), max_stored_bytes=QUOTA, concurrency=1) as served:
        yield served


def npy(n_bytes, columns=100):
    file = io.BytesIO()
    np.save(file, np.random.default_rng(0).random((n_bytes // 8 // columns, columns)))
    return file.getvalue()


def store(http, n_bytes, columns=100, **fields):
    return http.post("/v1/datasets", files={"file": npy(n_bytes, columns)}, data=fields)


def use(http):
    (own,) = ok(http.get("/v1/usage"))["items"]
    return own


def assert_over_quota(response):
    assert "RULENMF_MAX_STORED_BYTES" in problem(response, 413)
    assert response.json()["code"] == "quota_exceeded"


def test_past_the_quota_nothing_is_stored_until_something_is_deleted(service, http):
    assert (ok(http.get("/v1/usage"))["max_stored_bytes"], use(http)["stored_bytes"]) == (QUOTA, 0)
    dataset = ok(store(http, 1_200_000), 201)
    before = use(http)
    assert before["stored_bytes"] == before["table_bytes"] == pytest.approx(1_200_000, rel=0.01)

    assert_over_quota(store(http, 1_200_000))
    assert_over_quota(http.post("/v1/jobs", files={"matrix": npy(1_200_000)}, data=PLAIN))
    assert use(http) == before
    with service.new_user() as other:
        ok(store(other, 1_200_000), 201)

    http.delete(f"/v1/datasets/{dataset['id']}")
    ok(store(http, 1_200_000), 201)


def test_uploads_that_race_cannot_pass_the_quota_together(http):
    with ThreadPoolExecutor(6) as threads:
        replies = list(threads.map(lambda _: store(http, 800_000), range(6)))
    assert sorted(reply.status_code for reply in replies) == [201] * 2 + [413] * 4


def test_room_is_kept_for_results_before_their_jobs_run(http):
    body = {"matrix": {"dataset": ok(store(http, 320_000, columns=4), 201)["id"]}, **PLAIN}
    assert_over_quota(http.post("/v1/studies", json=body | {"grid": {"seed": list(range(10))}}))
    blocker = ok(http.post("/v1/jobs", json=slow_job()), 202)
    before = use(http)["reserved_bytes"]
    job = ok(http.post("/v1/jobs", json=body), 202)
    reserved = use(http)["reserved_bytes"] - before
    http.post(f"/v1/jobs/{blocker['id']}/cancel")
    assert ended(http, job)["status"] == "succeeded"
    assert reserved / 2 < use(http)["result_bytes"] <= reserved
    assert use(http)["reserved_bytes"] == 0


def test_a_deleted_table_counts_for_the_user_whose_job_keeps_it(service, http):
    dataset = ok(store(http, 400_000, shared=True), 201)
    with service.new_user() as other:
        job = ended(
            other, ok(other.post("/v1/jobs", json={"matrix": {"dataset": dataset["id"]}, **PLAIN}), 202)
        )
        assert use(other)["table_bytes"] == 0
        http.delete(f"/v1/datasets/{dataset['id']}")
        assert use(http)["table_bytes"] == 0
        assert use(other)["table_bytes"] > 400_000
        other.delete(f"/v1/jobs/{job['id']}")
        assert use(other)["stored_bytes"] == 0


def test_the_admin_sees_use_and_cancels_anyones_work_but_reads_none_of_it(service, http):
    running = ok(http.post("/v1/jobs", json=slow_job() | {"name": "secret"}), 202)
    rules = [{"expression": "a > 0.5", "label": "secret"}]
    waiting = ok(http.post("/v1/jobs", json=small_job(rules=rules, k={"secret": 1})), 202)
    study = ok(http.post("/v1/studies", json=small_job(name="secret", grid={"seed": [0, 1]})), 202)
    eventually(lambda: use(http)["running_jobs"])
    with service.http() as admin:
        report, queue = admin.get("/v1/usage"), admin.get("/v1/queue")
        assert use(http) in ok(report)["items"]
        assert (use(http)["running_jobs"], use(http)["queued_jobs"]) == (1, 3)
        assert {job["id"] for job in ok(queue)["items"]} == {running["id"], waiting["id"], *study["jobs"]}

        for path in (f"/v1/studies/{study['id']}", f"/v1/jobs/{waiting['id']}", f"/v1/jobs/{running['id']}"):
            reply = admin.post(f"{path}/cancel")
            assert (ok(reply)["status"], ok(reply).get("summary")) == ("cancelled", None)
            assert "secret" not in reply.text + report.text + queue.text
            for method in ("GET", "DELETE"):
                problem(admin.request(method, path), 404)
        assert ok(admin.get("/v1/queue"))["items"] == []
    assert ended(http, running)["error"] == "The admin cancelled this job."


def test_the_usage_page_shows_the_admin_everyone_and_others_themselves(service, http):
    def sign_in(client):
        client.headers["Origin"] = service.url
        client.post("/sign-in", data={"key": client.headers["Authorization"].removeprefix("Bearer ")})
        return read(client.get("/usage"))

    job = ok(http.post("/v1/jobs", json=slow_job()), 202)
    with service.http() as admin, service.new_user() as other:
        page = sign_in(other)
        assert "Each user may store 2.0 MB" in page.text
        assert job["owner"] not in page.text
        assert "quota" in read(other.post("/tables", files={"file": npy(2_400_000)}), 413).text

        cancel = f"/jobs/{job['id']}/cancel?then=usage"
        assert sign_in(admin).find("form", action=cancel)
        read(other.post(cancel), 404)
        assert admin.post(cancel).headers["location"] == "/usage"
    assert ended(http, job)["status"] == "cancelled"
