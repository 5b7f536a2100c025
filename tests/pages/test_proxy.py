"""Under a path prefix, behind a real nginx."""

import io
import threading
import time

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect

from rulenmf_client import Client
from rulenmf_store.errors import SetupError
from rulenmf_store.settings import load_settings
from tests.harness import EXAMPLES, eventually, ok, slow_job, small_job
from tests.pages.nginx import proxied
from tests.programs import program

PREFIX = "/tools/nmf"


@pytest.fixture(scope="module")
def service(service):
    program("nginx")
    with service.another_api(root_path=f"{PREFIX}/") as served:
        yield served


@pytest.fixture(scope="module", params=["", "/"], ids=["prefix passed on", "prefix taken off"])
def url(service, request, tmp_path_factory):
    with proxied(tmp_path_factory.mktemp("nginx"), service.url + request.param, PREFIX) as url:
        eventually(lambda: service.readiness(url)["ready"], what="the service")
        yield url


def test_locations_and_the_api_document_have_the_prefix(service, url, key):
    with service.http(key, url) as http:
        dataset = http.post("/v1/datasets", files={"file": b"a,b\n1,2\n"})
        job, study = (http.post(f"/v1/{kind}", json=small_job()) for kind in ("jobs", "studies"))
        for reply in (dataset, job, study):
            assert ok(http.get(reply.url.join(reply.headers["location"])))["id"] == reply.json()["id"]
        assert ok(http.get("/openapi.json"))["servers"] == [{"url": PREFIX}]
        assert http.get("/v1/jobs/").headers["location"] == f"{url}/v1/jobs"
    for address in (url, service.url, service.url + PREFIX):
        assert httpx.get(f"{address}/v1/jobs", trust_env=False).status_code == 401


def test_the_client_sends_a_large_file(url, key, tmp_path):
    X = np.random.default_rng(0).random((40_000, 200))
    np.save(tmp_path / "large.npy", X)
    with Client(url, key) as client:
        dataset = client.upload(tmp_path / "large.npy")
        assert dataset.info["n_rows"] == 40_000
        assert dataset.info["preview"]["values"][0] == X[0, :30].tolist()
        dataset.delete()
        assert client.submit(EXAMPLES / "wine.csv", k=2, solver="plain").result().F.shape == (178, 2)


def test_a_long_poll_is_held_until_the_job_ends(service, url, key):
    with service.http(key, url) as http:
        path = f"/v1/jobs/{ok(http.post('/v1/jobs', json=slow_job()), 202)['id']}"
        started = time.monotonic()
        cancelling = threading.Timer(3, http.post, [f"{path}/cancel"])
        cancelling.start()
        assert ok(http.get(path, params={"wait": 200}))["status"] == "cancelled"
        assert 3 <= time.monotonic() - started < 100
        cancelling.join()


def test_a_browser_never_leaves_the_prefix(browser, url, key):
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(60_000)
        page.on("response", lambda reply: reply.status >= 400 and faults.append((reply.status, reply.url)))
        page.on("pageerror", lambda error: faults.append(str(error)))

        def press(role, name):
            addresses = page.evaluate(
                """["href", "action", "formaction"]
                    .flatMap(name => [...document.querySelectorAll(`[${name}]`)]
                    .map(each => new URL(each.getAttribute(name), location).href))"""
            )
            assert [each for each in addresses if not each.startswith((f"{url}/", "data:"))] == []
            page.get_by_role(role, name=name, exact=True).click()

        page.goto(f"{url}/new")
        page.get_by_label("Your API key").fill(key)
        press("button", "Sign in")
        expect(page).to_have_url(f"{url}/new")
        assert [cookie["path"] for cookie in context.cookies()] == [PREFIX]

        large = io.BytesIO()
        np.save(large, np.ones((2_000, 200)))  # past nginx's default limit of 1 MB
        page.get_by_label("Table of measurements").set_input_files(
            {"name": "a.npy", "mimeType": "", "buffer": large.getvalue()}
        )
        press("button", "Read the table")
        expect(page.locator("#as-read")).to_contain_text("2,000 rows")
        page.locator("#file").set_input_files(EXAMPLES / "wine.csv")
        press("button", "Read the table")
        expect(page.locator("#as-read")).to_contain_text("178 rows")
        page.get_by_label("Number of factors (k)").fill("3")
        press("button", "Run the job")
        expect(page.locator(".factor")).to_have_count(3)
        with page.expect_download():
            press("link", "Save the report")
        page.locator(".heading").get_by_text("Share", exact=True).click()
        press("button", "Yes, share")
        expect(page.locator("#done")).to_contain_text("Shared 1 item")
        for name in ("Jobs", "Studies", "Usage"):
            press("link", name)
            expect(page.get_by_role("heading", name=name, exact=True)).to_be_visible()

        press("link", "API")
        page.locator(".opblock-summary", has_text="/healthz").click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".request-url")).to_contain_text(f"{url}/healthz")
        page.goto(url)
        press("button", "Sign out")
        expect(page).to_have_url(f"{url}/sign-in")
        assert (context.cookies(), faults) == ([], [])


@pytest.mark.parametrize(("given", "prefix"), [("nmf", "/nmf"), ("/a/b.c/", "/a/b.c"), ("/", "")])
def test_the_prefix_may_be_written_with_or_without_slashes(monkeypatch, given, prefix):
    monkeypatch.setenv("RULENMF_ROOT_PATH", given)
    assert load_settings().root_path == prefix


@pytest.mark.parametrize("given", ["https://lab.example/nmf", "/a b", "/a/../b", "/a//b"])
def test_a_prefix_that_is_no_plain_path_is_refused(monkeypatch, given):
    monkeypatch.setenv("RULENMF_ROOT_PATH", given)
    with pytest.raises(SetupError, match="RULENMF_ROOT_PATH"):
        load_settings()
