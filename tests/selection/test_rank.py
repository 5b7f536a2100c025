"""The choice of k."""

import numpy as np
import pytest

from rulenmf.selection.held_out import Errors
from rulenmf.selection.rank import choose_rank
from tests.selection import tables
from tests.selection.tables import chosen_k


def experiment(seed, rows, effect):
    """Bulk counts of uneven depth, with one noisy library. Every other row has a response."""
    rng = np.random.default_rng(seed)
    response = 1 + effect * np.outer(np.arange(rows) % 2, rng.gamma(0.15, 1, 600))
    means = rng.lognormal(4, 1.5, 600) * rng.lognormal(0, 0.4, (rows, 1)) * response
    excess = 0.03 * rng.lognormal(0, 0.7, 600) * np.r_[3, np.ones(rows - 1)][:, None]
    return rng.poisson(means * rng.gamma(1 / excess, excess)).astype(float)


@pytest.mark.parametrize("rows", [4, 6, 10])
def test_a_small_experiment_shows_its_response_and_nothing_without_one(rows):
    assert [chosen_k(experiment(seed, rows, 3)).value for seed in range(6)] == [2] * 6
    assert [chosen_k(experiment(seed, rows, 0)).value for seed in range(6)] == [1] * 6


def test_no_structure_is_claimed_only_where_it_could_have_shown():
    rng = np.random.default_rng(0)
    assert "5% of the variation would have shown" in chosen_k(rng.poisson(20, (200, 100)) * 1.0).reason
    for shape in ((6, 5), (3, 1000)):
        found = tables.find(rng.poisson(20, shape) * 1.0)
        reason = next(each.reason for each in found.choices if each.option == "k")
        assert "too small" in reason
        assert found.k_curve == []


@pytest.mark.parametrize("row", [[3.0, 1, 4, 1, 5, 9], [0.31, 1.7, 22.9, 0.1]], ids=str)
@pytest.mark.parametrize("rows", [8, 37, 200])
def test_identical_rows_have_one_factor(row, rows):
    assert chosen_k(np.tile(row, (rows, 1))).value == 1


def test_technical_replicates_add_no_factors():
    rng = np.random.default_rng(0)
    mixes = rng.dirichlet(np.ones(3), 11) @ rng.gamma(0.5, 1000, (3, 400)) * rng.lognormal(0, 0.05, (11, 400))
    assert chosen_k(np.repeat(mixes, 3, axis=0) * rng.lognormal(0, 0.03, (33, 400))).value == 3


def rank_of(gains, stabilities):
    totals, rng = 200 - np.cumsum([0, *gains, *[-0.1] * 10]), np.random.default_rng(0)
    errors = [Errors(*(total + rng.normal(0, 0.01, (2, 100))) / 100) for total in totals]
    return choose_rank(lambda k: errors[k - 1], stabilities.__getitem__, len(errors))


def test_a_curve_that_ends_keeps_even_an_unstable_factor():
    rank = rank_of([60, 37, 3], {})
    assert (rank.k, rank.others) == (4, [3])


def test_stability_cuts_no_factor_with_a_major_gain():
    assert rank_of([50, 30, 10, 8, 1, 0.6, 0.4], {5: 0.5, 4: 0.6, 3: 1.0}).k == 5


def test_in_a_tail_stability_decides():
    gains = [50, 30, 10.5, 4.5, 3, 1, 0.6, 0.4]
    assert rank_of(gains, {6: 0.7, 5: 0.8, 4: 0.99, 3: 1}).k == 4
    rank = rank_of(gains, {6: 0.98, 5: 0.99, 4: 0.99})
    assert (rank.k, rank.others) == (6, [5])


@pytest.mark.parametrize(("stability", "k"), [(1.0, 4), (0.8, 3)])
def test_a_minor_component_is_kept_if_it_is_stable(stability, k):
    assert rank_of([60, 39, 1], {3: 1.0, 4: stability}).k == k


def test_eight_rows_hold_four_pairs_but_not_four_donors_and_a_treatment():
    rng = np.random.default_rng(0)
    base, donors = rng.lognormal(5, 1, 800), rng.lognormal(0, 0.3, (4, 800)).repeat(2, axis=0)
    treatment = 1 + np.outer(np.arange(8) % 2, rng.gamma(0.3, 4, 800))
    assert chosen_k(rng.poisson(base * donors) * 1.0).value == 4
    assert chosen_k(rng.poisson(base * donors * treatment) * 1.0).value == 2


@pytest.mark.parametrize("seed", range(4))
def test_a_very_deep_row_adds_a_factor_only_if_it_is_unlike_the_rest(seed):
    rng = np.random.default_rng(seed)
    signatures = rng.dirichlet(np.full(96, 0.4), 3)
    X = rng.poisson(250 * rng.dirichlet(np.full(3, 0.5), 80) @ signatures).astype(float)
    ordinary = signatures.mean(axis=0)
    for profile, k in (ordinary, 3), (rng.dirichlet(np.full(96, 0.1)), 4):
        X[0] = rng.poisson(200_000 * profile)
        assert chosen_k(X).value == k
