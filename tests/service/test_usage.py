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


def npy(n_bytes, columns=100, seed=0):
    file = io.BytesIO()
    np.save(file, np.random.default_rng(seed).random((n_bytes // 8 // columns, columns)))
    return file.getvalue()


def store(http, n_bytes, columns=100, seed=0, **fields):
    return http.post("/v1/datasets", files={"file": npy(n_bytes, columns, seed)}, data=fields)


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

    assert_over_quota(store(http, 1_200_000, seed=1))
    assert_over_quota(http.post("/v1/jobs", files={"matrix": npy(1_200_000, seed=1)}, data=PLAIN))
    assert use(http) == before
    with service.new_user() as other:
        ok(store(other, 1_200_000), 201)

    http.delete(f"/v1/datasets/{dataset['id']}")
    ok(store(http, 1_200_000, seed=1), 201)


def copies_stored(service, owner):
    query = """SELECT count(DISTINCT blob_id) FROM dataset_blobs JOIN blobs ON blobs.id = blob_id
        JOIN datasets ON datasets.id = dataset_id WHERE owner = %s AND blobs.name = 'numbers.npy'"""
    return service.sql(query, owner)[0][0]


def test_the_same_content_is_stored_and_counted_once_until_its_last_holder_goes(service, http):
    content, blobs = npy(1_200_000), service.sql("SELECT count(*) FROM blobs")

    def send(name):
        return ok(http.post("/v1/datasets", files={"file": (name, content)}), 201)

    with ThreadPoolExecutor(4) as threads:
        made = list(threads.map(send, ["a.npy", "a.npy", "b.npy", "c.npy"]))
    assert len({each["id"] for each in made}) == 4
    assert copies_stored(service, made[0]["owner"]) == 1
    assert use(http)["stored_bytes"] == pytest.approx(1_200_000, rel=0.03)

    for each in made[:3]:
        http.delete(f"/v1/datasets/{each['id']}")
    ok(http.post("/v1/jobs/dry-run", json={"matrix": {"dataset": made[3]["id"]}, **PLAIN}))
    http.delete(f"/v1/datasets/{made[3]['id']}")
    assert service.sql("SELECT count(*) FROM blobs") == blobs


def test_uploading_again_does_not_share_a_damaged_copy(service, http):
    first = ok(store(http, 8_000), 201)
    service.sql(
        "UPDATE chunks SET data = set_byte(data, 5, get_byte(data, 5) # 1) "
        "WHERE blob_id IN (SELECT blob_id FROM dataset_blobs WHERE dataset_id = %s)",
        first["id"],
    )
    second = ok(store(http, 8_000), 201)
    ok(http.post("/v1/jobs/dry-run", json={"matrix": {"dataset": second["id"]}, **PLAIN}))


def test_the_items_add_up_to_the_use_and_include_a_table_that_only_jobs_hold(http):
    dataset = ok(store(http, 400_000, name="listed"), 201)
    files = {"matrix": ("sent.npy", npy(80_000, columns=10))}
    for kind in ("jobs", "jobs", "studies"):
        ended(http, ok(http.post(f"/v1/{kind}", files=files, data=PLAIN), 202), kind)
    ok(http.post("/v1/rulesets", files={"file": b"x0 > 0.5"}, data={"dataset": dataset["id"]}), 201)
    items = ok(http.get("/v1/usage/items"))["items"]
    assert [(each["kind"], each["name"], each["used_by"]) for each in items[:2]] == [
        ("dataset", "listed", 0),
        ("job_table", "sent", 3),
    ]
    assert sorted(each["kind"] for each in items[2:]) == ["job", "job", "ruleset", "study"]
    assert sum(each["bytes"] for each in items) == use(http)["stored_bytes"]


def test_uploads_that_race_cannot_pass_the_quota_together(http):
    with ThreadPoolExecutor(6) as threads:
        replies = list(threads.map(lambda seed: store(http, 800_000, seed=seed), range(6)))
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

        cancel = f"/jobs/{job['id']}/cancel?then=%2Fusage"
        assert sign_in(admin).find("form", action=cancel)
        read(other.post(cancel), 404)
        assert admin.post(cancel).headers["location"].startswith("/usage?")
    assert ended(http, job)["status"] == "cancelled"
