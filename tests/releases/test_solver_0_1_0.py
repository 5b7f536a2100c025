"""What release 0.1.0 computed and pickled. These tests and their stored files never change."""

import gzip
import pickle

import numpy as np
import pytest
from sklearn.base import clone

from tests.releases.fits import FOLDER, METHODS, fit, named_fit, patients

NUMBERS = dict(np.load(FOLDER / "0.1.0" / "numbers.npz"))
NAMED = [name.split()[:2] for name in NUMBERS if name.endswith(" F")]


@pytest.fixture
def estimators():
    return pickle.loads(gzip.decompress((FOLDER / "0.1.0" / "estimators.pickle.gz").read_bytes()))


@pytest.mark.parametrize(("method", "optimizer"), NAMED)
def test_a_named_optimizer_gives_the_same_factors(method, optimizer):
    model = named_fit(method, optimizer)
    np.testing.assert_allclose(model.F_, NUMBERS[f"{method} {optimizer} F"], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(model.G_, NUMBERS[f"{method} {optimizer} G"], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_tuned_path_ends_no_worse(method):
    assert fit(method=method, lam=0.5).metrics_["objective"] <= 1.001 * NUMBERS[f"{method} objective"]


@pytest.mark.parametrize("name", [*METHODS, "mined"])
def test_a_pickled_estimator_works_as_it_did(estimators, name):
    model = estimators[name]
    F = model.transform(patients(12, seed=1))
    np.testing.assert_allclose(F, NUMBERS[f"{name} transform"], rtol=1e-4, atol=1e-5)
    assert model.inverse_transform(F).shape == (12, 6)
    assert model.metrics_["representation_error"] == NUMBERS[f"{name} error"]
    assert [bool(factor["description"]) for factor in model.factors_] == [True] * 3
    assert len(model.rules_) >= 3
    assert any("shift" in warning for warning in model.warnings_)
    assert model.solver_.model_dump()["method"] == model.get_params()["method"]

    again = pickle.loads(pickle.dumps(model))
    assert again.factors_ == model.factors_
    assert clone(model).fit(patients(45, seed=0)).F_.shape == (45, 3)


def test_an_unfitted_pickle_keeps_its_method(estimators):
    assert estimators["unfitted"].fit(patients(45, seed=0)).solver_.method == "dir"
