from contextlib import ExitStack

import httpx
import pytest
from playwright.sync_api import expect

from tests.harness import EXAMPLES, upload
from tests.pages.chromium import MISSING, find_chromium, launched
from tests.programs import missing


@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        missing(MISSING)
    expect.set_options(timeout=120_000)
    with launched() as browser:
        yield browser


@pytest.fixture
def key(http):
    """That of the `http` fixture's user."""
    return http.headers["Authorization"].removeprefix("Bearer ")


@pytest.fixture
def visitor(service):
    """Makes clients that send what a browser on our own pages would, signed in if given a key."""
    with ExitStack() as clients:

        def visit(key=None):
            headers = {"Origin": service.url, "Accept": "text/html"}
            client = httpx.Client(base_url=service.url, headers=headers, timeout=220, trust_env=False)
            clients.enter_context(client)
            if key:
                assert client.post("/sign-in", data={"key": key}).status_code == 303
            return client

        yield visit


@pytest.fixture
def pages(visitor, key):
    return visitor(key)


@pytest.fixture
def wine(http):
    return upload(http, EXAMPLES / "wine.csv")["id"]
