"""Every optimizer under every penalty, against the definitions."""

from itertools import pairwise

import numpy as np
import pytest

from rulenmf.fitting import Guide, random_start

OPTIMIZERS = ["mu", "gd", "bold-driver", "oblique", "hals", "auto"]
METHODS = ["plain", "dir", "ind", "comb"]


def own_cost(problem):
    return (problem.target.T.astype(float) @ problem.P) * np.linspace(0.5, 1.5, problem.P.shape[1])


@pytest.mark.parametrize("method", METHODS)
def test_mu_is_the_papers_update(small, method):
    X, P, T, A, lam = small.X, small.P * 1.0, small.target * 1.0, own_cost(small), 0.7
    F, G = start = random_start(*X.shape, small.k, 1)
    for _ in range(20):
        pull, push = {
            "plain": (0, 0),
            "dir": (T, F),
            "ind": (P @ A.T, P @ P.T @ F),
            "comb": (2 * (P @ A.T + P @ P.T @ T), 4 * P @ P.T @ F),
        }[method]
        F = np.maximum(1e-9, F * (X @ G + lam * pull) / (F @ G.T @ G + lam * push))
        G = np.maximum(1e-9, G * (X.T @ F) / (G @ F.T @ F))
    options = {"method": method, "optimizer": "mu", "lam": lam, "max_iter": 20}
    fit = small.fit(guide=Guide(small.target, small.P, A), F_init=start[0], G_init=start[1], **options)
    np.testing.assert_allclose(fit.F, F, atol=1e-7)
    np.testing.assert_allclose(fit.G, G, atol=1e-7)
    assert fit.objective == pytest.approx(small.objective(fit.F, fit.G, method, lam, A=A), rel=1e-12)


def test_hals_minimises_one_column_at_a_time(small):
    X, lam = small.X, 3.0
    F, G = random_start(*X.shape, small.k, 1)
    fit = small.fit(optimizer="hals", lam=lam, max_iter=1, F_init=F, G_init=G)
    for j in range(small.k):
        rest = X - F @ G.T + np.outer(F[:, j], G[:, j])
        F[:, j] = np.maximum(rest @ G[:, j] + lam * small.target[:, j], 0) / (G[:, j] @ G[:, j] + lam)
    np.testing.assert_allclose(fit.F, F, atol=1e-12)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("method", ["plain", "dir", "ind"])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_history_is_the_true_objective_and_falls(small, method, optimizer, missing):
    X = np.where(np.random.default_rng(0).random(small.X.shape) < missing, np.nan, small.X)
    options = {"X": X, "method": method, "optimizer": optimizer, "lam": 2.0, "init": "random", "tol": 0}
    fits = [small.fit(max_iter=count, **options) for count in range(1, 9)]
    true = [small.objective(fit.F, fit.G, method, 2.0, X) for fit in fits]
    np.testing.assert_allclose(fits[-1].history, list(enumerate(true, 1)), rtol=1e-9)
    assert all(later <= earlier * (1 + 1e-12) for earlier, later in pairwise(true))
    assert true[-1] < 0.95 * true[0]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize(("method", "lam"), [("dir", 50.0), ("ind", 1.0)])
def test_every_optimizer_finds_the_same_minimum(small, method, lam, optimizer):
    best = small.fit(method=method, lam=lam, tol=1e-12)
    fit = small.fit(method=method, lam=lam, optimizer=optimizer, tol=1e-6)
    assert fit.converged
    assert fit.objective == pytest.approx(best.objective, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("missing", [0, 0.2])
def test_auto_ends_where_no_entry_can_gain(plant, method, missing):
    problem = plant(m=30, n=6)
    X = np.where(np.random.default_rng(0).random(problem.X.shape) < missing, np.nan, problem.X)
    A = own_cost(problem)
    fit = problem.fit(X, Guide(problem.target, problem.P, A), method=method, lam=2.0, tol=1e-13)
    for factor in (fit.F, fit.G):
        for at in np.ndindex(factor.shape):
            kept = factor[at]
            for factor[at] in (kept + 1e-4, max(kept - 1e-4, 0)):
                assert problem.objective(fit.F, fit.G, method, 2.0, X, A) > fit.objective * (1 - 1e-8)
            factor[at] = kept


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_comb_is_ind_at_four_times_lambda(small, optimizer):
    comb = small.fit(method="comb", lam=0.3, optimizer=optimizer, max_iter=40)
    ind = small.fit(method="ind", lam=1.2, optimizer=optimizer, max_iter=40)
    np.testing.assert_allclose(comb.F, ind.F, atol=1e-9)
    assert comb.objective == pytest.approx(ind.objective)


@pytest.mark.parametrize("method", METHODS[1:])
def test_c_gives_the_papers_lambda(small, method):
    A = small.target.T.astype(float) @ small.P
    expected = 0.5 * np.linalg.norm(small.X) / (1 if method == "dir" else np.linalg.norm(A))
    used = small.fit(method=method, c=0.5, max_iter=1).options
    assert (used.lam, used.c) == (pytest.approx(expected), None)


def test_a_target_without_rules_is_its_own_cover(small):
    alone = small.fit(guide=Guide(small.target), method="ind", lam=1.0)
    spelled_out = small.fit(guide=Guide(small.target, small.target), method="ind", lam=1.0)
    np.testing.assert_array_equal(alone.F, spelled_out.F)
