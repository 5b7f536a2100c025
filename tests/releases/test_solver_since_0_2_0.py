"""What each release from 0.2.0 on computed and pickled, and what this code would store if released now."""

import gzip
import json
import pickle

import numpy as np
import pytest

from tests.releases.artifacts import RELEASES
from tests.releases.fits import FOLDER, SINCE_0_2_0, named_fit, new_rows, store


@pytest.fixture(scope="module", params=[*sorted(RELEASES.keys() - {"0.1.0"}), "unreleased"])
def folder(request, tmp_path_factory):
    if request.param in RELEASES:
        return FOLDER / request.param
    store(fresh := tmp_path_factory.mktemp("releases") / "next")
    return fresh


def unzipped(path):
    return gzip.decompress(path.read_bytes())


def test_pickled_estimators_place_new_rows_and_describe_their_factors_as_they_did(folder):
    estimators, numbers = (
        pickle.loads(unzipped(folder / "estimators.pickle.gz")),
        np.load(folder / "numbers.npz"),
    )
    recorded = json.loads(unzipped(folder / "factors.json.gz"))
    assert recorded.keys() >= SINCE_0_2_0.keys()
    for name, factors in recorded.items():
        model, expected = estimators[name], numbers[f"{name} transform"]
        np.testing.assert_allclose(model.transform(new_rows(name)), expected, atol=1e-3 * expected.max())
        assert model.metrics_["representation_error"] == numbers[f"{name} error"]
        for now, then in zip(model.factors_, factors, strict=True):
            for field in ("description", "verdict", "p_value", "stability", "size"):
                assert now[field] == then[field]
            assert [one["name"] for one in now["markers"]] == [one["name"] for one in then["markers"]]


def test_named_optimizers_give_the_same_factors(folder):
    numbers = np.load(folder / "numbers.npz")
    for name in (name for name in numbers if name.endswith(" F")):
        np.testing.assert_allclose(named_fit(*name.split()[:2]).F_, numbers[name], rtol=1e-6, atol=1e-8)
