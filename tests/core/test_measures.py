import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from rulenmf.core import measures


def test_membership_includes_the_threshold_and_no_zero_row():
    F = np.array([[2, 1, 0.99], [0, 0, 0], [5e-324, 0, 0]])
    assert measures.membership(F).tolist() == [[True, True, False], [False] * 3, [True, False, False]]


def test_agreement_of_members_and_target():
    members = np.array([[1, 0, 0], [1, 0, 0], [0, 0, 0], [1, 0, 0]], dtype=bool)
    target = np.array([[1, 1, 0], [0, 0, 0], [1, 0, 0], [0, 0, 0]], dtype=bool)
    np.testing.assert_allclose(measures.correspondence(members, target), [1 / 4, 0, np.nan])
    np.testing.assert_allclose(measures.precision(members, target), [1 / 3, np.nan, np.nan])
    np.testing.assert_allclose(measures.recall(members, target), [1 / 2, 0, np.nan])
    assert measures.description_error(members, target) == pytest.approx(100 * np.sqrt(4 / 3))
    assert measures.description_error(members, np.zeros_like(target)) is None


def test_sparseness():
    assert measures.sparseness(np.array([[3.0, 0, 0, 0], [2, 2, 2, 2], [0, 0, 0, 0]])) == pytest.approx(0.5)
    assert measures.sparseness(np.array([[True, True, False, False]])) == pytest.approx(2 - np.sqrt(2))
    assert measures.sparseness(np.ones((3, 1))) is None
    assert measures.sparseness(np.zeros((3, 2))) is None


def test_means_skip_what_is_undefined():
    assert measures.mean_defined([1.0, None, np.nan, 2.0]) == 1.5
    assert measures.mean_defined([None, np.nan]) is None


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_representation_error_is_over_the_observed_cells(form, monkeypatch):
    monkeypatch.setattr(measures, "BLOCK_CELLS", 50)
    rng = np.random.default_rng(0)
    X = rng.choice([0, 0, 1.5, 4, np.nan], (40, 11))
    X[[0, 7, 8, 39]] = 0
    F, G = rng.random((40, 3)), rng.random((11, 3))
    expected = 100 * np.sqrt(np.nansum((X - F @ G.T) ** 2) / np.nansum(X**2))
    assert measures.representation_error(form(X), F, G) == pytest.approx(expected, rel=1e-12)


def test_measures_and_progress_load_no_compiler():
    code = "import sys, rulenmf.core.measures, rulenmf.core.progress; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
