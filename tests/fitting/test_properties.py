"""What must hold for any input."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rulenmf.core.measures import membership
from rulenmf.fitting import Guide, factorize, loss_of, project
from rulenmf.options import SolverOptions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OPTIMIZERS = ["mu", "gd", "bold-driver", "oblique", "hals", "auto"]
METHODS = ["plain", "dir", "ind", "comb", "exact", "sparse", "binary"]
LAMBDAS = [0.0, 1e-300, 1e-9, 1.0, 1e6, 1e18, 1e40, 1e308]


@st.composite
def awkward(draw):
    m, n, k = draw(st.integers(1, 70)), draw(st.integers(1, 8)), draw(st.integers(1, 10))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    X = rng.random((m, n))
    flaws = draw(
        st.sets(st.sampled_from(["zero rows", "constant", "sparse", "rank one", "mixed", "missing"]))
    )
    if "rank one" in flaws:
        X = np.outer(X[:, 0], X[0])
    if "sparse" in flaws:
        X *= rng.random((m, n)) < 0.1
    if "mixed" in flaws:
        X *= 10.0 ** rng.integers(-12, 13, n)
    if "constant" in flaws:
        X[:, ::2] = rng.integers(0, 2, n)[::2]
    if "zero rows" in flaws:
        X[::3] = 0
    if "missing" in flaws:
        X[rng.random((m, n)) < 0.3] = np.nan
    X[-1, -1] = 0.5
    scale = draw(st.sampled_from([1.0, 1e-12, 1e12, None]))
    X = np.floor(X / np.nanmax(X) * 1000) + 2.0**62 if scale is None else X * scale
    P = rng.random((m, 2 * k)) < draw(st.sampled_from([0.02, 0.3, 1.0]))
    return X, k, Guide(P[:, :k] | P[:, k:], P)


def assert_sound(*arrays):
    for array in arrays:
        assert np.isfinite(array).all()
        assert (np.asarray(array) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@settings(max_examples=80)
@given(
    awkward(),
    st.sampled_from(METHODS[:4]),
    st.sampled_from(LAMBDAS),
    st.sampled_from(["auto", "random", "nndsvd"]),
)
def test_no_optimizer_diverges_or_raises_the_objective(optimizer, problem, method, lam, init):
    X, k, guide = problem
    options = SolverOptions(method=method, optimizer=optimizer, lam=lam, init=init, max_iter=40)
    fit = factorize(X, k, options, guide)
    objectives = [value for _, value in fit.history]
    assert_sound(fit.F, fit.G, objectives, fit.representation_error)
    assert fit.representation_error < 100.001 or optimizer not in ("auto", "hals") or fit.missing_cells
    assert [pair for pair in pairwise(objectives) if pair[1] > pair[0] * (1 + 1e-9)] == []


@settings(max_examples=100)
@given(awkward(), st.sampled_from(METHODS[:5]), st.sampled_from(LAMBDAS), st.sampled_from(["auto", "mu"]))
def test_the_poisson_loss_never_diverges(problem, method, lam, optimizer):
    X, k, guide = problem
    options = SolverOptions(method=method, loss="poisson", optimizer=optimizer, lam=lam, max_iter=30)
    fit = factorize(X, k, options, guide)
    assert_sound(fit.F, fit.G, fit.objective, project(X, fit.G, fit.options, target=guide.target))
    if not fit.missing_cells:
        assert (fit.F @ fit.G.T).sum() == pytest.approx(X.sum(), rel=0.05)


@pytest.mark.parametrize(("loss", "methods"), [("squared", METHODS), ("poisson", METHODS[:5])])
@settings(max_examples=50)
@given(awkward(), st.data())
def test_every_method_fits_and_projects(loss, methods, problem, data):
    X, k, guide = problem
    options = SolverOptions(method=data.draw(st.sampled_from(methods)), loss=loss, max_iter=30)
    fit = factorize(X, k, options, guide)
    assert_sound(fit.F, fit.G, fit.objective, loss_of(fit.options).refit_G(X, fit.F))
    assert_sound(project(X, fit.G, fit.options, target=guide.target))


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@settings(max_examples=80)
@given(awkward(), st.sampled_from([1e-15, 0.01, 0.2, 0.5]), st.sampled_from([1, 2, 50]))
def test_exact_misassigns_no_covered_row(loss, problem, margin, max_iter):
    X, k, guide = problem
    fit = factorize(X, k, SolverOptions(method="exact", loss=loss, margin=margin, max_iter=max_iter), guide)
    covered = guide.target.any(axis=1)
    target = guide.target[covered]
    for F in (fit.F[covered], project(X, fit.G, fit.options, target=guide.target)[covered]):
        np.testing.assert_array_equal(membership(F), target)
        ratios = F / F.max(axis=1, keepdims=True)
        assert (ratios[target] >= 0.5 + margin - 1e-12).all()
        assert (ratios[~target] <= 0.5 - margin + 1e-12).all()


@pytest.mark.parametrize(
    ("method", "optimizer"),
    [(method, "auto") for method in METHODS] + [("ind", optimizer) for optimizer in OPTIMIZERS[:-1]],
)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_sparse_equals_dense(small, method, optimizer, missing):
    draws = np.random.default_rng(0).random(small.X.shape)
    X = np.where(draws < missing, np.nan, small.X * (draws < 0.6))
    options = {"method": method, "optimizer": optimizer, "lam": 1.0, "max_iter": 60}
    dense, stored = small.fit(X, **options), small.fit(sparse.csr_array(X), **options)
    np.testing.assert_allclose(stored.F, dense.F, atol=1e-6 * dense.F.max())
    assert stored.objective == pytest.approx(dense.objective, rel=1e-8)
    assert stored.missing_cells == dense.missing_cells == np.isnan(X).sum()


@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("scale", [1e-12, 1000, 1e12])
def test_scaling_X_leaves_F_unchanged(small, method, scale):
    fit, scaled = small.fit(method=method), small.fit(small.X * scale, method=method)
    np.testing.assert_allclose(scaled.F, fit.F, atol=1e-6)
    np.testing.assert_allclose(scaled.G / scale, fit.G, atol=1e-6 * fit.G.max())
    assert (scaled.options.lam or 0) / scale**2 == pytest.approx(fit.options.lam or 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("optimizer", ["auto", "mu"])
def test_one_iteration_has_not_converged(small, method, optimizer):
    fit = small.fit(np.ones_like(small.X), method=method, optimizer=optimizer, max_iter=1)
    assert (fit.iterations, fit.converged, fit.stop_reason) == (1, False, "max_iter")
    assert any("max_iter" in warning for warning in fit.warnings)
