import re
import socket
from uuid import uuid4

import pytest

from rulenmf_api.pages import actions, follow_ups, jobs, keys, new_job, sign_in, studies, usage
from rulenmf_api.pages.guard import COOKIE
from tests.harness import ended, ok, run_job
from tests.pages.reading import read

SMALL = {"matrix": [[1, 2], [3, 4], [5, 1]], "k": 1, "rules": ["x0 > 2"]}


def routes(*modules, **ids):
    """Every route of these modules, as a method and a path."""
    values = dict.fromkeys(("job_id", "study_id", "table", "key_id"), uuid4()) | {"action": "job"} | ids
    items = {"jobs": values["job_id"], "studies": values["study_id"]}
    return {
        (method, route.path_format.format(kind=kind, item_id=item_id, **values))
        for route in (route for module in modules for route in module.router.routes)
        for method in route.methods
        for kind, item_id in items.items()
    }


def test_every_page_needs_a_sign_in_and_an_api_key_is_not_one(visitor, key):
    stranger = visitor()
    stranger.headers["Authorization"] = f"Bearer {key}"
    stranger.cookies[COOKIE] = key
    for method, path in routes(jobs, follow_ups, studies, new_job, actions, usage, keys):
        response = stranger.request(method, path)
        if method == "GET":
            assert response.headers["location"].startswith("/sign-in"), path
        else:
            read(response, 401)


def test_the_cookie_does_not_open_the_api_and_pages_are_not_in_its_document(pages):
    read(pages.get("/"))
    assert pages.get("/v1/jobs").json()["status"] == 401
    paths = ok(pages.get("/openapi.json"))["paths"]
    assert "text/html" in paths["/v1/jobs/{job_id}/report"]["get"]["responses"]["200"]["content"]
    assert {path for path in paths if not path.startswith("/v1/")} == {"/healthz", "/readyz", "/metrics"}


@pytest.mark.parametrize(
    "headers",
    [{}, {"Origin": "null"}, {"Origin": "http://other.example"}, {"Sec-Fetch-Site": "same-site"}],
    ids=str,
)
def test_no_form_is_taken_from_another_site(pages, key, headers):
    del pages.headers["Origin"]
    for method, path in routes(sign_in, jobs, follow_ups, studies, new_job, actions, keys):
        if method == "POST":
            assert "did not come from" in read(pages.post(path, data={"key": key}, headers=headers), 403).text
    read(pages.get("/"))


def test_the_cookie_is_guarded_and_is_not_the_key(visitor, key):
    plain = visitor().post("/sign-in", data={"key": f" {key}\n"}).headers["set-cookie"]
    assert {"HttpOnly", "SameSite=lax"} <= set(plain.split("; "))
    assert key not in plain
    assert "Secure" not in plain
    proxied = {"Origin": "https://lab.example", "Sec-Fetch-Site": "same-origin"}
    assert "; Secure" in visitor().post("/sign-in", data={"key": key}, headers=proxied).headers["set-cookie"]


def test_a_wrong_key_is_refused_and_not_shown(visitor):
    response = visitor().post("/sign-in", data={"key": "not-the-key"})
    assert "unknown, expired or revoked" in read(response, 401).text
    assert "not-the-key" not in response.text
    assert "set-cookie" not in response.headers
    read(visitor().post("/sign-in", data={"key": "x" * 5000}), 413)


def test_signing_in_leads_on_to_our_own_pages_only(visitor, key):
    client = visitor()
    form = read(client.get("/new?table=1-a", follow_redirects=True))
    assert form.find("input", name="next", value="/new?table=1-a")
    for wanted in ("/new?table=1-a", "//other.example", "/\\other.example", "http://other.example", "/\t/a"):
        led_to = client.post("/sign-in", data={"key": key, "next": wanted}).headers["location"]
        assert led_to == (wanted if wanted.startswith("/new") else "/")


def test_signing_out_or_revoking_the_key_ends_the_session(service, visitor):
    made = service.new_key()
    first, second = visitor(made["key"]), visitor(made["key"])
    token = first.cookies[COOKIE]
    first.post("/sign-out")
    assert first.get("/", headers={"Cookie": f"{COOKIE}={token}"}).status_code == 303
    read(second.get("/"))
    with service.http() as admin:
        admin.delete(f"/v1/keys/{made['id']}")
    assert second.get("/").status_code == 303


def test_a_stranger_is_refused_before_the_body_is_read(service):
    host = service.url.removeprefix("http://")
    head = (
        f"POST /tables HTTP/1.1\r\nHost: {host}\r\nOrigin: {service.url}\r\nContent-Length: 1000000\r\n"
        "Content-Type: multipart/form-data; boundary=x\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", int(service.port)), timeout=30) as connection:
        connection.sendall(head.encode())
        assert connection.recv(12) == b"HTTP/1.1 401"


def test_pages_and_their_errors_forbid_framing_and_inline_code(pages):
    for path, status in (
        ("/", 200),
        ("/sign-in", 200),
        ("/jobs/%00", 404),
        ("/nowhere", 404),
        ("/?cursor=x", 422),
    ):
        response = pages.get(path)
        read(response, status)
        policy = response.headers["content-security-policy"]
        assert {"default-src 'none'", "frame-ancestors 'none'"} <= set(policy.split("; "))
        assert "unsafe" not in policy


def test_others_things_are_absent_until_shared_and_then_read_only(service, http, pages, visitor, wine):
    job, _ = run_job(http, SMALL)
    study = ended(http, ok(http.post("/v1/studies", json=SMALL), 202), "studies")
    other = visitor(service.new_key()["key"])
    every = routes(
        jobs, follow_ups, studies, new_job, actions, job_id=job["id"], study_id=study["id"], table=wine
    )
    theirs = [(method, path) for method, path in every if re.search("[0-9a-f-]{36}", path)]
    for method, path in [*theirs, ("GET", f"/new?table={wine}"), ("GET", f"/new?like={job['id']}")]:
        read(
            other.request(method, path, params={"earlier": job["id"]} if "comparison" in path else None), 404
        )
    assert job["id"] not in other.get("/").text
    items = {f"/jobs/{job['id']}": f"job:{job['id']}", f"/studies/{study['id']}": f"study:{study['id']}"}
    ((sent,),) = service.sql(
        "SELECT dataset_id FROM input_tables JOIN jobs USING (input_id) WHERE jobs.id = %s", job["id"]
    )
    read(other.get(f"/new?table={sent}"), 404)
    for item in (*items.values(), f"dataset:{wine}", f"job_table:{sent}"):
        read(other.post("/share?shared=true", data={"item": item}), 404)
        assert "done=gone" in other.post("/delete", data={"item": item}).headers["location"]
    ok(http.get(f"/v1/datasets/{wine}"))

    for path, item in items.items():
        led_to = pages.post(f"/share?shared=true&then={path}", data={"item": item}).headers["location"]
        assert led_to.startswith(f"{path}?")
        assert "/sign-out" in (
            forms := [form["action"] for form in read(other.get(path)).find("form", method="post")]
        )
        assert not [each for each in forms if each.startswith(("/share", "/delete"))]
        for action in (f"{path}/cancel", "/delete", "/share?shared=false"):
            assert "read-only" in read(other.post(action, data={"item": item}), 403).text
    assert job["id"] in other.get("/").text
    assert study["id"] in other.get("/studies").text
    read(other.get(f"/jobs/{study['jobs'][0]}"))
    read(other.get(f"/new?table={sent}"), 404)

    for path, item in items.items():
        pages.post("/share?shared=false", data={"item": item})
        read(other.get(path), 404)
        led_to = pages.post("/delete?then=//other.example", data={"item": item}).headers["location"]
        assert (led_to, http.get(f"/v1{path}").status_code) == ("/?done=deleted&count=1", 404)


def test_the_admin_alone_gives_and_revokes_keys(service, visitor, pages):
    for method, path in routes(keys):
        read(pages.request(method, path), 403)
    assert not read(pages.get("/")).find("a", href="/keys")

    admin, user = visitor(service.admin_key), uuid4().hex
    refused = read(admin.post("/keys", data={"user": user, "expires_in_days": "soon"}), 422)
    assert "“Days until it expires” must be" in refused.text
    assert refused.find("input", value=user)
    made = admin.post("/keys", data={"user": f" {user} ", "expires_in_days": "30"})
    (secret,) = re.findall(r"rnmf_[\w-]+", made.text)
    assert user in read(visitor(secret).get("/")).text
    listed = read(admin.get("/keys"))
    assert f"{user} Active" in listed.text
    assert secret not in listed.text

    revoke = next(form["action"] for form in listed.find("form") if "/revoke" in form["action"])
    assert f"{user} Revoked" in read(admin.post(revoke, follow_redirects=True)).text
    read(visitor().post("/sign-in", data={"key": secret}), 401)
