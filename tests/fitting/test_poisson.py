"""The Poisson loss, against its definition, general-purpose optimizers, scikit-learn and planted counts."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import kl_div
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

from rulenmf.core.measures import correspondence, membership
from rulenmf.fitting import LOSSES, Guide, factorize, fitter, project, random_start
from rulenmf.fitting.kernels import entries, threads
from rulenmf.fitting.losses import poisson
from rulenmf.options import SolverOptions

# The second comes from the SLSQP of SciPy 1.15, which these tests compare with.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Values in x were outside bounds")

GUIDED = ["dir", "ind", "comb", "exact"]


def fit(X, k=3, guide=None, F_init=None, G_init=None, on_progress=None, **options):
    options = SolverOptions(**{"method": "plain", "loss": "poisson"} | options)
    return factorize(X, k, options, guide, F_init=F_init, G_init=G_init, on_progress=on_progress)


def deviance(X, F, G):
    return 2 * np.nansum(kl_div(X, F @ G.T))


def shares(F, G):
    masses = F * G.sum(axis=0)
    return masses / masses.sum(axis=1, keepdims=True)


def depth_free(F, target):
    return F / F.sum(axis=1, keepdims=True) * target.sum(axis=1, keepdims=True)


def with_gaps(X, share=0.2):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


@pytest.fixture(scope="module")
def planted():
    """Counts whose factors roughly follow overlapping rules. The rows' depths differ a hundredfold."""
    rng = np.random.default_rng(0)
    P = rng.random((150, 6)) < 0.25
    target = P[:, :3] | P[:, 3:]
    F = target * rng.uniform(0.3, 2, target.shape) + 0.6 * rng.random(target.shape) ** 3
    F *= 10 ** rng.uniform(2, 4, (150, 1))
    G = rng.dirichlet(np.full(45, 0.3), 3).T
    X = rng.poisson(F @ G.T).astype(float)
    X.flags.writeable = False
    return SimpleNamespace(X=X, F=F, G=G, P=P, target=target, guide=Guide(target, P))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("k", [1, 8, 19])
def test_a_blocks_objective_follows_the_definitions(planted, form, k):
    X, (F, G) = with_gaps(planted.X / 7), random_start(*planted.X.shape, k, 0)
    by_definition = {"poisson": 2 * kl_div(X, F @ G.T), "squared": (X - F @ G.T) ** 2}
    for name, cells in by_definition.items():
        sums = LOSSES[name].block_sums(form(X), F, G, SolverOptions(method="plain"), None)
        assert sums.objective == pytest.approx(np.nansum(cells), rel=1e-5)


def test_mu_is_the_textbook_step_of_EM(planted):
    X, (F, G) = planted.X, random_start(*planted.X.shape, 3, 0)
    found = fit(X, F_init=F, G_init=G, optimizer="mu", max_iter=10)
    for _ in range(10):
        ratios = X / (F @ G.T + 1e-300)
        F, G = F * (ratios @ G), G * (ratios.T @ F)
        G /= G.sum(axis=0)
    np.testing.assert_allclose(found.F @ found.G.T, F @ G.T, rtol=1e-3, atol=1e-3)
    assert found.objective == pytest.approx(deviance(X, F, G), rel=1e-4)


def test_it_ends_as_low_as_a_long_run_of_scikit_learn(planted):
    theirs = NMF(3, solver="mu", beta_loss="kullback-leibler", max_iter=2000, tol=0, random_state=0)
    F = theirs.fit_transform(planted.X)
    ours = fit(planted.X)
    assert ours.converged
    assert ours.objective == pytest.approx(deviance(planted.X, ours.F, ours.G), rel=1e-5)
    assert ours.objective < 1.0005 * deviance(planted.X, F, theirs.components_.T)


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("init", ["nndsvd", "random"])
def test_planted_shares_and_missing_cells_are_recovered(planted, missing, init):
    found = fit(with_gaps(planted.X, missing), init=init)
    r = np.corrcoef(shares(planted.F, planted.G).T, shares(found.F, found.G).T)[:3, 3:]
    assert r[linear_sum_assignment(-r)].min() > 0.97
    means = planted.F @ planted.G.T
    assert np.abs(found.F @ found.G.T - means).sum() < 0.05 * means.sum()


@pytest.mark.parametrize("method", ["plain", *GUIDED])
def test_storage_and_threads_change_nothing(planted, monkeypatch, method):
    X, options = with_gaps(planted.X), {"guide": planted.guide, "method": method, "lam": 10.0, "max_iter": 15}
    whole = fit(X, **options)
    stored_zeros = sparse.csr_array(X + 1)
    stored_zeros.data -= 1
    for other in (sparse.csr_array(X), sparse.coo_array(X), stored_zeros, np.asfortranarray(X)):
        np.testing.assert_array_equal(fit(other, **options).F, whole.F)
    monkeypatch.setattr(threads, "PART_WORK", 1000)
    monkeypatch.setattr(entries, "PART_WORK", 1000)
    fits = []
    for count in (1, 2):
        with threadpool_limits(count, "blas"):
            fits.append(fit(X, **options))
    np.testing.assert_array_equal(fits[0].F, fits[1].F)
    assert 0 < np.abs(fits[0].F - whole.F).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", *GUIDED])
def test_the_resolved_options_repeat_the_fit_and_units_do_not_matter(planted, method):
    found = fit(planted.X, guide=planted.guide, method=method, restarts=2)
    np.testing.assert_array_equal(factorize(planted.X, 3, found.options, planted.guide).F, found.F)
    scaled = fit(planted.X * 2.0**-70, guide=planted.guide, method=method, restarts=2)
    np.testing.assert_array_equal(scaled.F, found.F)
    assert scaled.objective == pytest.approx(found.objective * 2.0**-70)


def test_only_the_best_restart_is_finished(planted):
    found = fit(planted.X, k=6, restarts=5, max_iter=60, tol=0)
    assert (found.iterations, len(set(found.restart_objectives))) == (60, 5)
    assert found.objective == min(found.restart_objectives) < fit(planted.X, k=6, max_iter=20).objective


def penalty(planted, F, method):
    U, target = depth_free(F, planted.target), planted.target
    return np.sum((U - target) ** 2) if method == "dir" else np.sum(((U - target).T @ planted.P) ** 2)


@pytest.mark.parametrize(("method", "lam"), [("dir", 30.0), ("dir", 3000.0), ("ind", 3.0), ("comb", 3.0)])
def test_a_general_optimizer_cannot_improve_a_penalised_fit(planted, method, lam):
    few = SimpleNamespace(target=planted.target[:25], P=planted.P[:25])
    X, weight = planted.X[:25, :12] + 1, lam * (4 if method == "comb" else 1)
    found = fit(X, guide=Guide(few.target, few.P), method=method, lam=lam, tol=1e-8)

    def objective(logs):
        F, G = np.split(np.exp(logs).reshape(-1, 3), [25])
        return deviance(X, F, G) + weight * penalty(few, F, method)

    start = np.log(np.vstack([found.F, found.G])).ravel()
    assert found.objective == pytest.approx(objective(start), rel=1e-4)
    assert (
        minimize(objective, start, method="L-BFGS-B", options={"maxiter": 40}).fun > 0.998 * found.objective
    )


@pytest.mark.parametrize("method", GUIDED)
def test_rules_bind_deep_and_shallow_rows_and_leave_their_depth(planted, method):
    found, covered = fit(planted.X, guide=planted.guide, method=method), planted.target.any(axis=1)
    assert not found.warnings
    assert correspondence(membership(found.F)[covered], planted.target[covered]).mean() >= 0.9
    np.testing.assert_allclose((found.F @ found.G.T).sum(axis=1), planted.X.sum(axis=1), rtol=0.01)


def best_row(x, G, extra=lambda f: 0.0, **limits):
    start = np.ones(3)
    scale = np.nansum(x) / G.sum()
    objective = lambda f: deviance(x, f * scale, G) + extra(f)  # noqa: E731
    return minimize(objective, start, method="SLSQP", bounds=[(1e-9, None)] * 3, tol=1e-9, **limits).fun


@pytest.mark.parametrize("missing", [0, 0.3])
def test_projection_agrees_with_a_general_optimizer(planted, missing):
    X, G = with_gaps(planted.X, missing), planted.G * [1, 50, 0.1]
    F = poisson.project(X, G)
    for row in range(10):  # a loading stays above 1e-7 of its row, which costs up to 0.005 here
        assert deviance(X[row], F[row], G) == pytest.approx(best_row(X[row], planted.G), abs=5e-3)
    refitted = poisson.refit_G(sparse.csr_array(X), planted.F)
    for column in range(5):
        ours = deviance(X[:, column], refitted[column], planted.F)
        assert ours < best_row(X[:, column], planted.F) + 1e-3


@pytest.mark.parametrize("method", ["plain", "dir", "exact"])
def test_a_row_is_projected_as_in_the_fit_whatever_rows_come_with_it(planted, method):
    found = fit(planted.X, guide=planted.guide, method=method, lam=300.0, tol=1e-8)
    F = project(planted.X, found.G, found.options, target=planted.target)
    np.testing.assert_allclose(shares(F, found.G), shares(found.F, found.G), atol=2e-3)
    few = project(planted.X[7:9], found.G, found.options, target=planted.target[7:9])
    np.testing.assert_allclose(few, F[7:9], rtol=1e-12)


def test_exact_finds_the_best_row_within_its_bounds(planted):
    target = np.tile([True, True, False], (12, 1))
    F = project(planted.X[:12], planted.G, SolverOptions(method="exact", loss="poisson"), target=target)

    def bounds(a, b):
        return {"type": "ineq", "fun": lambda f: [f[a] - f[b], f[b] - 0.7 * f[a], 0.3 * f[a] - f[2]]}

    for x, f in zip(planted.X, F, strict=False):
        best = min(best_row(x, planted.G, constraints=bounds(*pair)) for pair in ((0, 1), (1, 0)))
        assert deviance(x, f, planted.G) == pytest.approx(best, rel=1e-4)


def test_the_equivalent_lambda_of_a_fit_by_dir_is_its_own(planted):
    found = fit(planted.X, guide=planted.guide, method="dir", lam=300.0, tol=1e-8)
    assert poisson.equivalent_lambda(planted.X, found.F, found.G, planted.target) == pytest.approx(
        300, rel=0.02
    )


def test_empty_rows_and_columns_get_zeros_and_an_unseen_column_does_no_harm(planted):
    X = planted.X.copy()
    X[0], X[1], X[:, 0] = 0, np.nan, 0
    found = fit(X)
    assert not found.F[:2].any()
    assert not found.G[0].any()
    rows = X[2:6].copy()
    rows[:, 0] = 50
    np.testing.assert_allclose(poisson.project(rows, found.G), found.F[2:6], atol=1e-3 * found.F[2:6].max())
    assert poisson.equivalent_lambda(X, found.F, found.G, np.zeros((150, 3), bool)) == 0
    assert poisson.project(np.empty((0, 45)), found.G).shape == (0, 3)


@pytest.mark.parametrize("given", [["F_init"], ["G_init"], ["F_init", "G_init"]])
def test_own_starts_are_used(planted, given):
    starts = {"F_init": planted.F * 1e60, "G_init": planted.G * 1e-70}
    found = fit(planted.X, max_iter=5, **{name: starts[name] for name in given})
    assert np.abs(shares(found.F, found.G) - shares(planted.F, planted.G)).mean() < 0.03


def test_scores_for_held_out_cells_and_leading_columns():
    error, reference = poisson.held_out_score(np.array([4.0, 0, np.nan]), np.array([3.0, 1, 9]))
    assert (error, reference) == pytest.approx((8 * np.log(4 / 3), 8 * np.log(2)))
    assert np.isfinite(poisson.held_out_score(np.array([4.0]), np.zeros(1))[0])
    # The first two columns only follow the rows' depth, though they vary the most.
    X = np.outer([1, 10, 1, 10], [1000.0, 500, 3, 3])
    X[:2, 2] = X[2:, 3] = 0
    assert poisson.leading_columns(X, 2).tolist() == [2, 3]


@pytest.mark.parametrize("options", [{"method": "sparse"}, {"method": "binary"}, {"optimizer": "hals"}])
def test_what_cannot_serve_the_loss_refuses_it(options):
    with pytest.raises(ValueError, match="cannot use the poisson loss"):
        SolverOptions(**options, loss="poisson")


def test_a_negative_value_is_not_taken_for_a_missing_one():
    with pytest.raises(ValueError, match="negative"):
        fit(np.array([[1.0, -1], [2, 3]]))


def test_progress_comes_from_the_start_on_and_is_in_the_users_units(planted, monkeypatch):
    monkeypatch.setattr(fitter, "REPORT_SECONDS", 0)
    seen = []
    found = fit(planted.X, on_progress=seen.append)
    assert (seen[0], seen[-1]) == (("starting", 0, None), ("fitting", found.iterations, found.objective))
