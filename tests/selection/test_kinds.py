"""The kind of numbers."""

import numpy as np
import pytest

from rulenmf.selection.kinds import is_smooth, kind_of_table
from rulenmf.selection.variance import fit_variance
from rulenmf.selection.weights import count_noise
from tests.selection import tables
from tests.selection.tables import agreement, find


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_power_of_the_variance_function_is_recovered(power):
    rng = np.random.default_rng(0)
    means = rng.dirichlet(np.ones(3), 300) @ (rng.uniform(1, 2, (3, 80)) * rng.lognormal(0, 0.7, 80))
    fit = fit_variance(means + 0.03 * means ** (power / 2) * rng.normal(size=means.shape), whole=False)
    assert fit.power == pytest.approx(power, abs=0.15)
    assert fit.model == "one law"


@pytest.mark.parametrize("seed", range(5))
def test_counts_of_very_even_depth_are_counts(seed):
    rng = np.random.default_rng(seed)
    G = rng.lognormal(0, 0.7, 60) * (1 + rng.gamma(0.3, 1.5, (3, 60)))
    means = 20_000 * rng.dirichlet(np.ones(3), 120) @ (G / G.sum(axis=1, keepdims=True))
    assert kind_of_table(rng.poisson(means * rng.gamma(30, 1 / 30, means.shape)) * 1.0).one_count == 1


def test_a_hypermutated_tumour_gets_a_factor_and_leaves_the_others_theirs():
    X, true = tables.counts(m=80, n=96, k=3, depth=250)
    rng = np.random.default_rng(1)
    X[0] = rng.poisson(200_000 * rng.dirichlet(np.full(96, 0.1)))
    true = np.column_stack([true, np.zeros(80)])
    true[0] = 0, 0, 0, 1
    fit = find(X).fitted.fit
    assert (fit.options.loss, fit.F.shape[1]) == ("poisson", 4)
    assert agreement(true, fit.F, fit.G) > 0.96


def test_answers_from_one_to_five_are_no_counts():
    rng = np.random.default_rng(0)
    answers = 3 + rng.normal(size=(300, 3)) @ rng.normal(0, 0.5, (3, 40)) + rng.normal(0, 0.8, (300, 40))
    assert kind_of_table(answers.round().clip(1, 5))[:2] == ("squared", False)


def test_spectra_are_smooth_and_columns_sorted_by_size_are_not():
    X, _ = tables.counts()
    assert is_smooth(tables.spectra()[0])
    assert not is_smooth(X[:, np.argsort(X.sum(axis=0))])


def test_faint_columns_are_not_lifted_where_all_are_far_noisier_than_counts():
    rng = np.random.default_rng(0)
    means = np.outer(np.ones(40), np.geomspace(200, 20_000, 500))
    X = (means + rng.normal(size=means.shape) * np.sqrt(50 * means + 0.02 * means**2)).clip(1).round()
    weights = count_noise(X, np.ones((40, 1)), X.mean(axis=0)[:, None], 1).column_weights
    assert weights[:50].mean() / weights[-50:].mean() == pytest.approx(np.sqrt(380 / 55), rel=0.25)
