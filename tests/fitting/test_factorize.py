"""Automatic λ, starts, restarts, the baselines, and how a fit behaves towards its caller."""

import itertools
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_info, threadpool_limits

from rulenmf import InputError
from rulenmf.core.measures import correspondence, membership, representation_error, sparseness
from rulenmf.fitting import Guide, exchange, factorize, fitter, lowrank, project, random_start, warm_up
from rulenmf.fitting.constraints import sparse_directions
from rulenmf.fitting.kernels import entries, packing, products, single, steps, sweeps, threads
from rulenmf.fitting.losses import squared
from rulenmf.options import SolverOptions


def covered_correspondence(fit, target):
    covered = target.any(axis=1)
    return np.mean(correspondence(membership(fit.F)[covered], target[covered]))


@pytest.mark.parametrize(("method", "goal"), [("dir", 0.9), ("dir", 1.0), ("ind", 0.95), ("comb", 0.95)])
def test_automatic_lambda_is_about_the_smallest_that_reaches_the_goal(small, method, goal):
    fit = small.fit(method=method, target_correspondence=goal)
    assert covered_correspondence(fit, small.target) >= goal
    assert not fit.warnings
    assert covered_correspondence(small.fit(method=method, lam=fit.options.lam / 3), small.target) < goal


def test_automatic_lambda_serves_the_papers_optimizers_too(small):
    fit = small.fit(optimizer="mu", tol=1e-5)
    assert fit.options.optimizer == "mu"
    assert covered_correspondence(fit, small.target) >= 0.9


def test_an_unreachable_goal_is_a_warning(small):
    cost = small.target.T[::-1].astype(float) @ small.P
    fit = small.fit(guide=Guide(small.target, small.P, cost), method="ind", max_iter=50)
    assert f"the best was {covered_correspondence(fit, small.target):.3f}" in fit.warnings[0]


@pytest.mark.parametrize("method", ["plain", "dir", "ind", "comb", "exact", "sparse", "binary"])
def test_the_resolved_options_repeat_the_fit(small, method):
    fit = small.fit(method=method, seed=5, restarts=2)
    assert fit.options.init != "auto"
    assert fit.history[-1] == (fit.iterations, fit.objective)
    assert fit.representation_error == pytest.approx(representation_error(small.X, fit.F, fit.G))
    np.testing.assert_array_equal(factorize(small.X, small.k, fit.options, small.guide).F, fit.F)


def test_options_that_do_not_apply_are_reported(small):
    guide = Guide(small.target, small.P, np.ones((3, 6)))
    fit = small.fit(guide=guide, method="exact", optimizer="mu", lam=2.0)
    assert (fit.options.optimizer, fit.options.lam) == ("auto", None)
    assert [word in text for word, text in zip(["'mu'", "lambda", "cost"], fit.warnings, strict=True)] == [
        True
    ] * 3


def test_a_lambda_past_rounding_is_lowered_and_holds_F_at_the_target(small):
    fit = small.fit(lam=1e300)
    assert f"lowered to {fit.options.lam:.3g}" in fit.warnings[0]
    np.testing.assert_allclose(fit.F, small.target, atol=1e-9)
    assert fit.objective == pytest.approx(small.fit(lam=1e12).objective, rel=1e-4)


def test_restarts_keep_the_best(small):
    options = {"method": "plain", "init": "random", "max_iter": 3}
    fit = small.fit(restarts=6, **options)
    assert len(set(fit.restart_objectives)) == 6
    assert fit.objective == min(fit.restart_objectives) < fit.restart_objectives[0]
    assert fit.restart_objectives[0] == pytest.approx(small.fit(**options).objective)


@pytest.mark.parametrize("given", [{"F_init"}, {"G_init"}, {"F_init", "G_init"}])
def test_own_starts_are_used_and_left_unchanged(small, given):
    F, G = random_start(70, 9, 3, 0)
    F.flags.writeable = G.flags.writeable = False
    starts = {name: start for name, start in {"F_init": F, "G_init": G}.items() if name in given}
    assert small.fit(F @ G.T, method="plain", max_iter=1, **starts).representation_error < 0.01
    assert small.fit(F @ G.T, method="plain", max_iter=1, init="random", seed=1).representation_error > 0.1


def test_nndsvd_is_exact_on_blocks():
    X = np.kron(np.diag([1.0, 2, 3]), np.outer([1, 2, 3, 4], [2, 1]))
    options = SolverOptions(method="plain", optimizer="gd", init="nndsvd", max_iter=1)
    assert factorize(X, 3, options).representation_error < 1e-6


def test_exchange_leaves_a_local_minimum(monkeypatch):
    X = np.kron(np.diag([1.0, 2, 3]), np.ones((4, 2)))
    F = np.kron(np.eye(3)[:, :2], np.ones((4, 1)))  # on the two lightest blocks
    fit = factorize(X, 2, SolverOptions(method="plain"), F_init=F)
    assert (fit.objective, fit.converged) == (pytest.approx(8), True)
    monkeypatch.setattr(exchange, "CANDIDATES", 0)
    assert factorize(X, 2, SolverOptions(method="plain"), F_init=F).objective == pytest.approx(72)


@pytest.mark.parametrize("method", ["plain", "dir", "exact", "sparse"])
def test_missing_cells_are_recovered(plant, method):
    problem = plant(m=100, n=20)
    rng = np.random.default_rng(1)
    target = np.eye(3, dtype=bool)[rng.integers(0, 3, 100)]
    X = target @ rng.random((3, 20))
    holed = np.where(rng.random(X.shape) < 0.3, np.nan, X)
    fit = problem.fit(holed, Guide(target), method=method)
    assert representation_error(X, fit.F, fit.G) < 0.5


@pytest.mark.parametrize("level", [0.0, 0.3, 0.8, 1.0, None])
def test_every_row_of_sparse_has_the_set_sparseness(small, level):
    fit = small.fit(method="sparse", sparseness=level, max_iter=20)
    expected = sparseness(small.target) if level is None else level
    assert fit.options.sparseness == expected
    np.testing.assert_allclose([sparseness(row[None]) for row in fit.F], expected, atol=1e-6)


def test_sparse_directions_are_the_nearest():
    rng = np.random.default_rng(0)
    V = rng.normal(size=(5, 40))
    V[:, :3] = np.transpose([[0] * 5, [1] * 5, [2, 2, 0, 0, 0]])
    U = sparse_directions(V, 0.6)
    np.testing.assert_allclose(np.linalg.norm(U, axis=0), 1, atol=1e-6)
    np.testing.assert_allclose([sparseness(u[None]) for u in U.T], 0.6, atol=1e-6)
    rivals = sparse_directions(rng.normal(size=(5, 5000)), 0.6)
    assert ((U * V).sum(axis=0) >= (rivals.T @ V).max(axis=0) - 1e-6).all()


def test_binary_has_the_best_pattern_for_every_column(small):
    fit = small.fit(method="binary")
    patterns = np.array(list(itertools.product([0, 1], repeat=3)))
    errors = ((small.X[:, :, None] - (fit.F @ patterns.T)[:, None]) ** 2).sum(axis=0)
    assert set(fit.G.ravel()) == {0, 1}
    assert fit.objective == pytest.approx(errors.min(axis=1).sum())


def test_binary_recovers_planted_patterns():
    rng = np.random.default_rng(0)
    G = (rng.random((60, 10)) < 0.3).astype(float)
    fit = factorize(50 * rng.random((80, 10)) ** 4 @ G.T, 10, SolverOptions(method="binary"))
    assert sorted(map(tuple, fit.G.T)) == sorted(map(tuple, G.T))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"guide": None}, "'dir' needs rules"),
        ({"guide": None, "method": "sparse"}, "needs a value for sparseness"),
        ({"F_init": np.ones((3, 70))}, "F_init is 3 × 70, but must be 70 × 3"),
        ({"G_init": np.full((9, 3), np.nan)}, "G_init holds nan at row 0, column 0"),
        ({"guide": Guide(np.ones((70, 3), bool), cost=-np.ones((3, 3)))}, "cost holds -1"),
        ({"X": np.zeros((70, 9))}, "all zeros"),
        ({"X": np.full((70, 9), 1e200)}, "scale its columns"),
    ],
)
def test_refusals(small, arguments, message):
    with pytest.raises(InputError, match=message):
        small.fit(**arguments)


def test_progress_is_in_the_users_units_and_can_cancel(small, monkeypatch):
    monkeypatch.setattr(fitter, "REPORT_SECONDS", 0)
    seen = []
    fit = small.fit(on_progress=seen.append)
    assert (seen[0].stage, seen[-1]) == (
        "choosing lambda",
        ("fitting", fit.iterations, pytest.approx(fit.objective)),
    )

    def cancel(_):
        raise KeyboardInterrupt

    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            small.fit(on_progress=cancel)
        assert threadpool_info() == before


def test_history_is_thinned(small):
    fit = small.fit(optimizer="mu", lam=1.0, max_iter=2000, tol=0)
    assert (fit.history[0][0], fit.history[-1][0]) == (1, 2000)
    assert 100 < len(fit.history) <= 300


@pytest.mark.parametrize("method", ["dir", "ind", "exact"])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_parts_change_only_rounding_and_threads_nothing(plant, monkeypatch, method, form):
    problem = plant(m=300, n=140)
    X = form(np.where(problem.X > 20, np.nan, problem.X))
    options = {"method": method, "lam": 1.0, "max_iter": 5}
    whole = problem.fit(X, **options)
    monkeypatch.setattr(threads, "PART_WORK", 1000)
    fits = []
    for count in (1, 2):
        with threadpool_limits(count, "blas"):
            fits.append(problem.fit(X, **options))
    np.testing.assert_array_equal(fits[0].F, fits[1].F)
    np.testing.assert_allclose(fits[0].F, whole.F, atol=1e-8)


@pytest.mark.parametrize("method", ["plain", "ind", "exact"])
def test_sparse_X_is_never_made_dense(small, method):
    small.fit(method=method, max_iter=1)
    rng = np.random.default_rng(0)
    X = sparse.random_array((5000, 5000), density=1e-3, format="csr", rng=rng)
    X.data[::10] = np.nan
    tracemalloc.start()
    factorize(X, 2, SolverOptions(method=method, lam=1, max_iter=2), Guide(rng.random((5000, 2)) < 0.5))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5000 * 5000 / 2


@pytest.mark.parametrize("shape", [(900, 20), (20, 900), (50, 50)])
def test_sparse_products(shape, monkeypatch):
    monkeypatch.setattr(products, "CACHED_VALUES", 100)
    monkeypatch.setattr(threads, "PART_WORK", 1000)
    M = sparse.random_array(shape, density=0.2, format="csr", rng=np.random.default_rng(0))
    F, G = random_start(*shape, 3, 0)
    np.testing.assert_allclose(products.Operand(M).to_rows(G.T.copy()), (M @ G).T)
    np.testing.assert_allclose(products.Operand(M).to_columns(F.T.copy()), F.T @ M)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("k", [3, 17])
def test_single_precision_products_at_any_scale(form, k):
    M = 1e80 * sparse.random_array((300, 41), density=0.2, rng=np.random.default_rng(0)).toarray()
    F, G = (W * np.geomspace(1e-50, 1e50, k) for W in random_start(300, 41, k, 0))
    quick = single.single_products(form(M), np.linalg.norm(M))
    np.testing.assert_allclose(quick.to_rows(G.T.copy()), (M @ G).T, rtol=1e-5)
    np.testing.assert_allclose(quick.to_columns(F.T.copy()), F.T @ M, rtol=1e-5)


@pytest.mark.parametrize("noise", [1, 1e-5])
@pytest.mark.parametrize("method", ["plain", "dir"])
def test_single_precision_ends_where_double_does(plant, monkeypatch, method, noise):
    problem, rng = plant(m=200, n=40), np.random.default_rng(0)
    X = problem.target @ rng.random((3, 40)) + noise * rng.random((200, 40))
    double = problem.fit(X, method=method, lam=1.0)
    monkeypatch.setattr(squared, "MIN_SINGLE_WORK", 0)
    fit = problem.fit(X, method=method, lam=1.0)
    assert (fit.objective, fit.converged) == (pytest.approx(double.objective, rel=2e-3), True)
    assert fit.objective == pytest.approx(problem.objective(fit.F, fit.G, method, 1.0, X), rel=1e-8)
    assert not np.array_equal(fit.F, double.F)


@pytest.mark.parametrize("density", [0.05, 0.25, 0.7])
@pytest.mark.parametrize("method", ["plain", "dir"])
def test_storage_changes_no_digit_of_the_tuned_path(plant, monkeypatch, method, density):
    monkeypatch.setattr(squared, "MIN_SINGLE_WORK", 0)
    problem = plant(m=200, n=90)
    X = problem.X * (np.random.default_rng(0).random((200, 90)) < density)
    stored_zeros = sparse.csr_array(np.where(X == 0, -1, X))
    stored_zeros.data[stored_zeros.data < 0] = 0
    F = problem.fit(X, method=method, max_iter=15).F
    for other in (np.asfortranarray(X), sparse.csc_array(X), stored_zeros):
        np.testing.assert_array_equal(problem.fit(other, method=method, max_iter=15).F, F)


@pytest.mark.parametrize("shape", [(200, 90), (60, 200), (40, 5)])
def test_reductions_agree_with_the_singular_value_decomposition(shape):
    F, G = random_start(*shape, 4, 0)
    M, quiet = F**3 @ G.T**3 + 0.1 * np.random.default_rng(1).random(shape), lambda *_: None
    U, sigmas, Vt = np.linalg.svd(M, full_matrices=False)
    L, R = lowrank.reduce(products.Operand(M), 4, 0, quiet)
    np.testing.assert_allclose(L.T @ R, (U * sigmas)[:, :4] @ Vt[:4], atol=0.05)
    U, sigmas, Vt = randomized_svd(M, 5, random_state=3)
    L, R = lowrank.reduce_closely(products.Operand(M), 5, 3, quiet)
    np.testing.assert_allclose(np.abs(L), np.abs(U * sigmas).T, atol=1e-9)
    np.testing.assert_allclose(np.abs(R), np.abs(Vt), atol=1e-9)


@pytest.mark.parametrize("optimizer", ["auto", "hals"])
def test_the_nndsvd_start_can_be_cancelled(optimizer):
    def cancel(progress):
        raise InterruptedError(progress.stage)

    options = SolverOptions(method="plain", optimizer=optimizer)
    with pytest.raises(InterruptedError, match="starting"):
        factorize(np.random.default_rng(0).random((60, 50)), 2, options, on_progress=cancel)


def test_repeated_sparse_entries_add_up():
    X = sparse.csr_array(([1.0, 2.0, 4.0], [0, 0, 1], [0, 2, 3]), shape=(2, 2))
    assert factorize(X, 1, SolverOptions(method="plain")).objective == pytest.approx(9)
    assert X.nnz == 3


@pytest.mark.parametrize("form", [np.asfortranarray, np.float32, np.int64, sparse.coo_matrix])
def test_warm_up_leaves_nothing_to_compile(plant, form):
    warm_up()
    modules = (entries, packing, products, single, steps, sweeps)
    kernels = [each for module in modules for each in vars(module).values() if hasattr(each, "signatures")]
    compiled = [len(kernel.signatures) for kernel in kernels]
    for k, method, loss in itertools.product((1, 3), ("dir", "ind", "exact"), ("squared", "poisson")):
        problem = plant(k=k)
        X = form(problem.X)
        fit = problem.fit(X, method=method, loss=loss, lam=1, max_iter=3, G_init=np.ones((9, k), dtype=int))
        project(X, fit.G, fit.options, target=problem.target)
    assert [len(kernel.signatures) for kernel in kernels] == compiled
    assert [len(kernel.signatures) for kernel in (sweeps.sweep, entries.ratio_products)] == [1, 1]


@pytest.mark.slow
def test_the_portable_operations_give_the_same_fits(small, tmp_path):
    code = (
        "import sys, numpy as np; from rulenmf.fitting import factorize\n"
        "from rulenmf.options import SolverOptions\n"
        "fits = [factorize(np.load(sys.argv[1]), 3, SolverOptions(method='plain', loss=loss, max_iter=3))\n"
        "        for loss in ('squared', 'poisson')]\n"
        "assert 'rulenmf.fitting.kernels.llvm' not in sys.modules\n"
        "np.save(sys.argv[1], [fit.F for fit in fits])"
    )
    X = np.where(np.eye(12, 9), np.nan, small.X[:12])
    np.save(tmp_path / "X.npy", X)
    interpreted = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # compiling every kernel again would take long
    subprocess.run([sys.executable, "-c", code, tmp_path / "X.npy"], check=True, env=interpreted)
    expected = [
        small.fit(X, None, method="plain", loss=loss, max_iter=3).F for loss in ("squared", "poisson")
    ]
    np.testing.assert_allclose(np.load(tmp_path / "X.npy"), expected, atol=1e-4)


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written():
    code = (
        "import numpy as np; from rulenmf.fitting.kernels.sweeps import compare\n"
        "assert compare.stats.cache_path is None\n"
        "assert compare(np.full((1, 2), 3.0), np.ones((1, 2), bool), 0, 2)[0, 0] == 8"
    )
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | nowhere)
