import numpy as np
import pandas as pd
import pytest

from rulenmf_client import Client


@pytest.fixture
def key(service):
    return service.new_key()["key"]


@pytest.fixture
def client(service, key):
    with Client(service.url, key) as client:
        yield client


@pytest.fixture
def frame():
    ids = pd.Index([f"{row:03}" for row in range(30)], name="sample")
    return pd.DataFrame(np.random.default_rng(0).random((30, 4)), ids, list("abcd"))


@pytest.fixture
def rules():
    return ["a > 0.5", "a <= 0.5"]
