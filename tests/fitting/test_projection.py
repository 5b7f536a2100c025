import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls

from rulenmf import InputError
from rulenmf.core.measures import representation_error, sparseness
from rulenmf.fitting import project
from rulenmf.fitting.losses.squared import refit_G
from rulenmf.options import SolverOptions

PLAIN = SolverOptions(method="plain")


def row_by_row(X, G):
    seen = ~np.isnan(X)
    return np.array([nnls(G[at], row[at])[0] for row, at in zip(X, seen, strict=True)])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("lopsided", [1, 300])
def test_least_squares_agrees_with_scipy(form, missing, lopsided):
    rng = np.random.default_rng(0)
    G = rng.random((30, 6))
    G[0] *= lopsided  # one large column makes the factors nearly parallel
    F = rng.random((80, 6)) * (rng.random((80, 6)) < 0.6)
    X = F @ G.T + rng.random((80, 30))
    X[rng.random(X.shape) < missing] = np.nan
    np.testing.assert_allclose(project(form(X), G, PLAIN), row_by_row(X, G), atol=1e-6)
    np.testing.assert_allclose(refit_G(form(X), F), row_by_row(X.T, F), atol=1e-6)


def test_rows_with_nothing_to_fit_are_zero():
    X = np.array([[0, 0], [np.nan, np.nan]])
    assert not project(X, np.array([[1.0, 0], [2, 0]]), PLAIN).any()
    assert project(np.empty((0, 2)), np.ones((2, 3)), PLAIN).shape == (0, 3)


@pytest.mark.parametrize("known", [[True, False] * 35, [False] * 70])
def test_dir_pulls_only_the_known_rows(small, known):
    fit, known = small.fit(lam=30.0), np.array(known)
    F = project(small.X, fit.G, fit.options, target=small.target, known=known)
    root = np.sqrt(30.0)
    pulled = row_by_row(np.hstack([small.X, root * small.target]), np.vstack([fit.G, root * np.eye(3)]))
    np.testing.assert_allclose(F, np.where(known[:, None], pulled, row_by_row(small.X, fit.G)), atol=1e-7)


@pytest.mark.parametrize("method", ["plain", "dir", "exact", "sparse", "binary"])
def test_training_rows_get_their_F_back(small, method):
    fit = small.fit(method=method, tol=1e-10)
    F = project(small.X, fit.G, fit.options, target=small.target)
    assert np.mean(np.abs(F - fit.F).max(axis=1) < 1e-3) > 0.9
    assert representation_error(small.X, F, fit.G) < 1.001 * fit.representation_error
    if method == "sparse":
        assert sparseness(F) == pytest.approx(fit.options.sparseness)


def test_wrong_width_is_refused():
    with pytest.raises(InputError, match="3 columns, but the factors were fitted to 2"):
        project(np.ones((1, 3)), np.ones((2, 1)), PLAIN)
