import numpy as np
import pytest
from scipy import sparse

from rulenmf.inference import held_out
from rulenmf.model import Mixture
from rulenmf.rules.language.tree import columns_of
from tests.inference.planting import counts, describe, fitted, sheet


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(1)
    on = rng.random((500, 2)) < 0.3
    return counts(on, rng)[0], on


def jaccard(first, second):
    return (first & second).sum() / (first | second).sum()


@pytest.mark.parametrize("form", ["counts", "proportions", "gaps"])
def test_without_related_covariates_the_rules_read_shares(planted, form):
    X, on = planted
    rng = np.random.default_rng(0)
    if form == "proportions":
        X = X / X.sum(axis=1, keepdims=True)
    elif form == "gaps":
        X = np.where(rng.random(X.shape) < 0.02, np.nan, X)
        X[:3] = 0
    found = describe(X, sheet(len(X), rng), fitted(X, 3))
    for rows in on.T:
        best = max(found, key=lambda one: jaccard(one.rows, rows))
        assert (best.verdict, best.described_by) == ("supported", "matrix")
        assert best.expression.startswith("share(")
        assert jaccard(best.rows, rows) > 0.85


def test_sparse_and_dense_give_one_answer(planted):
    X = np.where(np.random.default_rng(0).random(planted[0].shape) < 0.02, np.nan, planted[0])
    dense, stored = (describe(one, None, fitted(one, 3)) for one in (X, sparse.csr_array(X)))
    assert [(one.expression, one.p_value) for one in dense] == [
        (one.expression, one.p_value) for one in stored
    ]


def test_measurements_are_read_in_their_own_units():
    rng = np.random.default_rng(0)
    group = rng.random(200) < 0.4
    X = rng.normal(np.where(group[:, None], [9, 3, 8, 2, 5, 7], [3, 8, 2, 9, 5, 3]), 0.6).clip(0)
    found = describe(X, None, fitted(X, 2, "squared"), depth_free=False)
    assert sorted(round(jaccard(one.rows, group), 1) for one in found) == [0, 1]
    assert all(one.verdict == "supported" and "share" not in one.expression for one in found)


def test_the_test_sees_neither_the_training_rows_nor_the_rules_columns(planted, monkeypatch):
    X, units = planted[0], np.arange(500) // 5
    model, calls, trained = fitted(X, 3), [], []
    refit, shares, position = Mixture.refit, Mixture.shares, {row.tobytes(): at for at, row in enumerate(X)}

    def rows_in(cells):
        return [position[row.tobytes()] for row in cells]

    def spying_refit(self, data, *given):
        trained.append(rows_in(data.X))
        return refit(self, data, *given)

    def spying_shares(self, cells, without=()):
        calls.append((trained[-1], rows_in(cells), without))
        return shares(self, cells, without)

    monkeypatch.setattr(Mixture, "refit", spying_refit)
    monkeypatch.setattr(Mixture, "shares", spying_shares)
    found = describe(X, None, model, units=units)
    tests = [(train, rows, without) for train, rows, without in calls if len(without)]
    assert len(tests) == 3
    for one, (train, rows, without) in zip(found, tests, strict=True):
        assert not set(units[train]) & set(units[rows])
        assert {int(name[1:]) for name in columns_of(one.tree)} <= set(without)


def independent_columns(seed, m):
    rng = np.random.default_rng(seed)
    return rng.gamma(4, rng.lognormal(0, 1, 10), (m, 10)), rng


def any_supported(X, **options):
    return any(one.verdict == "supported" for one in describe(X, None, fitted(X, 3), **options))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["measurements", "amounts", "poisson", "overdispersed"])
def test_noise_is_not_supported(form):
    passed = 0
    for seed in range(12):
        X, rng = independent_columns(seed, 300)
        depth = rng.lognormal(0, 1, (300, 1))
        if form in ("poisson", "overdispersed"):
            X = rng.poisson(depth * (X.mean(axis=0) if form == "poisson" else 10 * X)).astype(float)
        passed += any_supported(X, depth_free=form != "measurements", seed=seed)
    assert passed <= 1


def test_the_tie_through_the_total_is_not_taken_for_structure(monkeypatch):
    """Proportions of independent amounts rise and fall together, but hold no factor."""
    tables = [
        X / X.sum(axis=1, keepdims=True) for X, _ in (independent_columns(at, 3_000) for at in range(4))
    ]

    def smallest_p(X):
        return min(one.p_value for one in describe(X, None, fitted(X, 3)))

    assert min(map(smallest_p, tables)) > 0.001
    monkeypatch.setattr(held_out.HeldOutTest, "_reference", lambda *_: np.zeros(0, np.intp))
    assert sum(smallest_p(X) < 0.001 for X in tables) >= 2
