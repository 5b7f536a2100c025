"""Uploads that are repeated: under an idempotency key, or as the digest of a file that was sent before."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.harness import EXAMPLES, array, ended, ok

WINE = (EXAMPLES / "wine.csv").read_bytes()
FILE = ("wine.csv", WINE)
JOB = {"k": 2, "solver": "plain"}


def digest(name="wine.csv", content=WINE):
    return name, hashlib.sha256(content).hexdigest(), "application/vnd.rulenmf.sha256"


def refusal(response):
    document = response.json()
    return document["status"], document["code"], document["field"]


def tables_of(service, thing):
    return service.sql("SELECT count(*) FROM datasets WHERE owner = %s", thing["owner"])[0][0]


@pytest.mark.parametrize("kind", ["datasets", "rulesets"])
def test_uploads_under_one_key_make_one_thing(service, http, kind):
    content, fields = WINE, {}
    if kind == "rulesets":
        content, fields = (
            b"hue > 1\n",
            {"dataset": ok(http.post("/v1/datasets", files={"file": FILE}), 201)["id"]},
        )

    def send(content=content):
        return http.post(
            f"/v1/{kind}", files={"file": content}, data=fields, headers={"Idempotency-Key": "a"}
        )

    with ThreadPoolExecutor(8) as threads:
        made = [ok(reply, 201) for reply in threads.map(send, [content] * 8)]
    assert made == [made[0]] * 8
    assert tables_of(service, made[0]) == 1
    assert [each["id"] for each in ok(http.get(f"/v1/{kind}"))["items"] if not each["shared"]] == [
        made[0]["id"]
    ]
    assert refusal(send(content + b"\n")) == (422, "idempotency_key_reused", None)

    http.delete(f"/v1/{kind}/{made[0]['id']}")
    assert ok(send(), 201)["id"] != made[0]["id"]


def test_a_digest_finds_the_dataset_read_from_the_same_file_in_the_same_way(http):
    def send(file, **fields):
        return http.post("/v1/datasets", files={"file": file}, data=fields)

    assert refusal(send(digest())) == (409, "file_not_held", "file")
    first = ok(send(FILE, text_columns="hue"), 201)
    assert ok(send(digest(), text_columns="hue"), 200) == first
    for other in (send(digest()), send(digest("other.csv"), text_columns="hue")):
        assert refusal(other) == (409, "file_not_held", "file")

    copy = ok(send(digest(), text_columns="hue", name="mine"), 201)
    assert (copy["name"], copy["preview"]) == ("mine", first["preview"])
    for each in (first, copy):
        http.delete(f"/v1/datasets/{each['id']}")
    assert send(digest(), text_columns="hue").status_code == 409


def test_a_digest_tells_nothing_of_other_users_files_even_shared_ones(service, http):
    before = http.post("/v1/jobs", files={"matrix": digest()}, data=JOB).json()
    with service.new_user() as other:
        theirs = ok(other.post("/v1/datasets", files={"file": FILE}, data={"shared": True}), 201)
        after = http.post("/v1/jobs", files={"matrix": digest()}, data=JOB).json()
        other.delete(f"/v1/datasets/{theirs['id']}")
    assert after == before
    assert after["code"] == "file_not_held"


def test_a_job_by_digest_uses_the_table_of_an_earlier_job_and_outlives_that_job(service, http):
    def submit(file, key):
        reply = http.post("/v1/jobs", files={"matrix": file}, data=JOB, headers={"Idempotency-Key": key})
        return ended(http, ok(reply, 202))

    first, second = submit(FILE, "first"), submit(digest(), "second")
    assert submit(digest(), "first")["id"] == first["id"] != second["id"]
    assert tables_of(service, first) == 1
    np.testing.assert_array_equal(array(http, first, "F"), array(http, second, "F"))

    http.delete(f"/v1/jobs/{first['id']}")
    third = submit(digest(), "third")
    assert third["status"] == "succeeded"
    for job in (second, third):
        http.delete(f"/v1/jobs/{job['id']}")
    assert tables_of(service, first) == 0


def test_the_refusal_names_the_file_to_send(http):
    files = {"matrix": FILE, "rule_tables": digest("sheet.csv")}
    assert refusal(http.post("/v1/jobs", files=files, data=JOB)) == (409, "file_not_held", "rule_tables")
    for field, part in (("rules", digest()), ("matrix", ("a.csv", "abc", digest()[2]))):
        reply = http.post("/v1/jobs", files={"matrix": FILE, field: part}, data=JOB)
        assert refusal(reply) == (422, "invalid_input", field)
