import csv
import io
import re
import socket
from urllib.parse import urlsplit

import pytest

from tests.harness import EXAMPLES, ended, ok, problem, run_job, small_job, upload


@pytest.fixture(scope="module")
def owner(service):
    with service.new_user() as http:
        yield http


def make_one_of_each(service, owner):
    dataset = upload(owner, EXAMPLES / "wine.csv")
    ruleset = ok(owner.post("/v1/rulesets", files={"file": b"hue > 1"}, data={"dataset": dataset["id"]}), 201)
    study = ended(owner, ok(owner.post("/v1/studies", json=small_job(grid={"seed": [1]})), 202), "studies")
    return {
        "job_id": run_job(owner, small_job())[0]["id"],
        "dataset_id": dataset["id"],
        "ruleset_id": ruleset["id"],
        "study_id": study["id"],
        "key_id": service.new_key()["id"],
        "name": "F",
    }


@pytest.fixture(scope="module")
def things(service, owner):
    return make_one_of_each(service, owner)


@pytest.fixture(scope="module")
def routes(owner):
    paths = ok(owner.get("/openapi.json"))["paths"]
    assert {path for path in paths if not path.startswith("/v1/")} == {"/healthz", "/readyz", "/metrics"}
    return [(method.upper(), path) for path in paths if path.startswith("/v1/") for method in paths[path]]


def call(http, method, path, things):
    bodies = {"PATCH": {"name": "mine now"}, "POST": {"matrix": small_job()["matrix"]}}
    body = {"names": {"0": "mine now"}} if path.endswith("/factors") else bodies.get(method)
    query = {"earlier": things["job_id"]} if "/comparison" in path else None
    return http.request(method, path.format(**things), json=body, params=query)


@pytest.mark.parametrize("kind", ["no key", "unknown", "revoked", "expired"])
def test_every_route_needs_a_live_key(service, owner, routes, things, kind):
    user = ok(owner.get(f"/v1/jobs/{things['job_id']}"))["owner"]
    key = service.new_key(user, expires_in_days=1)
    with service.http(key["key"]) as http, service.http() as admin:
        ok(http.get(f"/v1/jobs/{things['job_id']}"))
        if kind == "no key":
            del http.headers["Authorization"]
        elif kind == "unknown":
            http.headers["Authorization"] += "x"
        elif kind == "revoked":
            assert admin.delete(f"/v1/keys/{key['id']}").status_code == 204
        else:
            service.sql(
                "UPDATE keys SET expires_at = expires_at - interval '25 hours' WHERE id = %s", key["id"]
            )
        for method, path in routes:
            reply = call(http, method, path, things)
            assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer"), (method, path)


def test_to_another_user_nothing_of_the_owners_exists(http, routes, things):
    for method, path in routes:
        reply = call(http, method, path, things)
        if path.startswith(("/v1/keys", "/v1/queue")):
            problem(reply, 403)
        elif "{" in path:
            problem(reply, 404)
        elif method == "GET":
            assert not set(things.values()) & {each.get("id") for each in ok(reply)["items"]}
    for borrowed in (
        {"matrix": {"dataset": things["dataset_id"]}},
        {"rules": {"ruleset": things["ruleset_id"]}},
        {"rule_datasets": [things["dataset_id"]]},
    ):
        problem(http.post("/v1/jobs", json=small_job(**borrowed)), 404)
        problem(http.post("/v1/studies", json=small_job(**borrowed)), 404)
    problem(
        http.post("/v1/rulesets", files={"file": b"hue > 1"}, data={"dataset": things["dataset_id"]}), 404
    )


def test_what_is_shared_can_be_read_but_not_changed(service, owner, http, routes):
    things = make_one_of_each(service, owner)
    paths = [path.format(**things) for method, path in routes if method == "PATCH" and path.endswith("}")]
    try:
        for path in paths:
            assert ok(owner.patch(path, json={"shared": True}))["shared"]
            assert ok(owner.patch(path, json={"name": "renamed"}))["shared"]
        for method, path in routes:
            if "{" in path and not path.startswith("/v1/keys"):
                reads = method == "GET" or path.endswith("/transform")
                # Validating makes a job of one's own, and this job is no validation.
                status = 202 if path.endswith("/validate") else 409 if "/validation" in path else None
                assert call(http, method, path, things).status_code == (status or (200 if reads else 403)), (
                    path
                )
        ok(http.get(f"/v1/jobs/{ok(http.get('/v1/studies/' + things['study_id']))['jobs'][0]}/result"))

        # A shared rule set must not open the private dataset that it reads.
        owner.patch(f"/v1/datasets/{things['dataset_id']}", json={"shared": False})
        body = {"matrix": [[1, 2]] * 178, "rules": {"ruleset": things["ruleset_id"]}, "k": 1}
        assert "'hue'" in problem(http.post("/v1/jobs", json=body), 422)
    finally:
        for path in paths:
            owner.patch(path, json={"shared": False})
    for path in paths:
        problem(http.get(path), 404)


def status_before_any_body(service, headers):
    address = urlsplit(service.url)
    with socket.create_connection((address.hostname, address.port), timeout=30) as connection:
        connection.sendall(f"POST /v1/jobs HTTP/1.1\r\nHost: x\r\n{headers}\r\n\r\n".encode())
        return int(connection.recv(100).split()[1])


def test_refusals_come_before_the_body_is_read(service):
    assert status_before_any_body(service, "Content-Length: 1000") == 401
    key = f"Authorization: Bearer {service.admin_key}"
    assert status_before_any_body(service, f"{key}\r\nContent-Length: {10**12}") == 413


def test_keys_are_in_no_table_and_no_log(service):
    key = service.new_key("ada")["key"]
    with service.http(key) as http, service.http() as admin:
        request_id = http.get(f"/v1/jobs/{key}", params={"key": key}).headers["x-request-id"]
        listed = admin.get("/v1/keys").text
    assert '"ada"' in listed
    assert key not in listed
    assert key not in str(service.sql("SELECT * FROM keys"))
    (line,) = [line for line in service.logs() if line.get("request_id") == request_id]
    assert (line["user"], line["status"]) == ("ada", 404)
    assert not re.search(f"rnmf_|{service.admin_key}", service.log_file.read_text())


@pytest.mark.parametrize(
    "text", ["a\0b", "'; DROP TABLE jobs; --", "a\r\nSet-Cookie: x", "=1+1", "%s {0} ‮😀"]
)
def test_odd_text_stays_text(http, text):
    body = small_job(rules=[{"rows": [0, 1], "name": text, "label": text}, {"rows": [2], "label": "other"}])
    body["matrix"] |= {"columns": [text, *"bcd"], "row_ids": [f"{text}{row}" for row in range(30)]}
    job, result = run_job(http, body)
    assert result["rules"][0]["label"] == text.replace("\0", "\N{REPLACEMENT CHARACTER}")
    for name in ("F", "G"):
        reply = http.get(f"/v1/jobs/{job['id']}/arrays/{name}?format=csv")
        assert reply.headers["content-disposition"] == f'attachment; filename="{name}.csv"'
        assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(reply.text)) for cell in row)
    for rest in ("download", "rules", "report"):
        assert http.get(f"/v1/jobs/{job['id']}/{rest}").status_code == 200

    assert http.post("/v1/datasets", files={"file": (f"{text}.csv", b"a,b\n1,2\n")}).status_code == 201
    assert http.patch(f"/v1/jobs/{job['id']}", json={"name": text}).status_code in (200, 422)
    for field in ({"rules": [text]}, {"label_column": text}, {text: 1}, {"k": {text: 1}}):
        problem(http.post("/v1/jobs", json=small_job(**field)), 422)


@pytest.mark.parametrize(
    "content", [b"", b"\xff\xfe{", b'{"k": "\\ud800"}', b"[" * 10_000, b"null", b"1" * 9000]
)
def test_a_body_that_is_no_request_is_refused(http, content):
    problem(http.post("/v1/jobs", content=content), 422)
