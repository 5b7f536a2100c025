"""What must not change the answer."""

import numpy as np
import pytest
from scipy import sparse

from rulenmf.core.measures import shares
from tests.selection import tables
from tests.selection.tables import agreement, find

MAKERS = {
    "shallow counts": lambda: tables.counts(m=150, n=50, k=3, depth=100),
    "overdispersed": lambda: tables.counts(m=100, n=50, k=3, depth=1e4, excess=0.1),
    "spectra": tables.spectra,
    "mixed units": tables.mixed_units,
    "patients": tables.patients,
}


@pytest.fixture(scope="module", params=MAKERS)
def solved(request):
    X, _ = MAKERS[request.param]()
    return X, find(X, restarts=4)


def assert_same(found, expected, rows=slice(None)):
    assert [each.value for each in found.choices] == [each.value for each in expected.choices]
    ours, theirs = (shares(each.fitted.fit.F, each.fitted.fit.G) for each in (found, expected))
    np.testing.assert_allclose(ours, theirs[rows], atol=0.01)
    np.testing.assert_allclose(found.fitted.stability, expected.fitted.stability, atol=0.03)


@pytest.mark.parametrize("unit", [1000, 0.37e-5])
def test_the_unit_of_the_table(solved, unit):
    X, expected = solved
    assert_same(find(X * unit, restarts=4), expected)


def test_the_order_and_the_storage_of_the_rows(solved):
    X, expected = solved
    order = np.random.default_rng(5).permutation(len(X))
    assert_same(find(sparse.csr_array(X[order]), restarts=4), expected, order)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cells", [[1e-4], [1e-200], [1e-306, 1e-310]], ids=str)
def test_a_negligible_column(solved, cells):
    X, expected = solved
    wider = np.column_stack([np.zeros(len(X)), X])
    wider[7 : 7 + len(cells), 0] = cells
    found = find(wider, restarts=4)
    assert_same(found, expected)
    assert found.fitted.fit.representation_error == pytest.approx(expected.fitted.fit.representation_error)


def test_the_seed(solved):
    X, expected = solved
    found, fit = find(X, restarts=4, seed=11), expected.fitted.fit
    assert (found.choices, found.k_curve) == (expected.choices, expected.k_curve)
    assert agreement(shares(fit.F, fit.G), found.fitted.fit.F, found.fitted.fit.G) > 0.995


def test_the_error_does_not_rise_with_k():
    X, true = tables.spectra()
    fits = [find(X, k, restarts=4, max_iter=300).fitted.fit for k in (2, 3, 4, 6, 10)]
    assert (np.diff([fit.representation_error for fit in fits]) < 0).all()
    assert agreement(true, fits[1].F, fits[1].G) > 0.999


def test_labels_that_were_shuffled_with_the_solvers_own_seed():
    group = np.random.default_rng(0).permutation(240) % 12
    rng = np.random.default_rng(1)
    X = rng.poisson(rng.gamma(1, 10, (12, 60))[group]).astype(float)
    assert tables.chosen_k(X).value == 12
