from itertools import combinations, product

import numpy as np
import pytest
from scipy.stats import fisher_exact, mannwhitneyu, rankdata

from rulenmf.inference import significance
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.significance import effective_rows, split_rows


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rank_test(values, inside, units, depth, rng, blocks=None, adjust=None):
    blocks, adjust = (
        0 * units if blocks is None else blocks,
        np.zeros((len(units), 0)) if adjust is None else adjust,
    )
    return significance.rank_test(values, inside, StudyDesign(units, blocks, adjust, depth), rng)


@pytest.mark.parametrize(
    ("n_inside", "n_rows", "shift", "rounding"),
    [(3, 12, 1, 1e-6), (30, 64, 0.8, 1e-6), (50, 60, 1, 1e-6), (5, 500, 1.5, 0.3), (30, 400, 1, 0.3)],
)
def test_small_sides_get_the_exact_p_value(rng, n_inside, n_rows, shift, rounding):
    inside = np.arange(n_rows) < n_inside
    values = rng.normal(shift * inside)
    expected = mannwhitneyu(values[inside], values[~inside], alternative="greater", method="exact").pvalue
    assert rank_test(values, inside, np.arange(n_rows), None, rng).p_value == pytest.approx(
        expected, rel=rounding
    )


def test_large_sides_get_the_normal_approximation(rng):
    inside = np.arange(300) < 100
    values = rng.normal(0.4 * inside)
    expected = mannwhitneyu(values[inside], values[~inside], alternative="greater").pvalue
    assert rank_test(values, inside, np.arange(300), None, rng).p_value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "table", [[[6, 0], [3, 9]], [[4, 1], [2, 300]], [[25, 10], [12, 24]], [[5, 35], [20, 2000]]]
)
def test_shares_tied_at_one_get_fishers_p_value_or_more(rng, table):
    counts = np.ravel(table)
    values, inside = np.repeat([1.0, 0, 1, 0], counts), np.repeat([True, True, False, False], counts)
    found = rank_test(values, inside, np.arange(len(values)), None, rng).p_value
    expected = fisher_exact(table, alternative="greater").pvalue
    assert found == pytest.approx(expected) if inside.sum() <= 30 else found >= expected


def test_strata_with_ties_agree_with_counting_every_order(rng):
    sizes = [(2, 5), (4, 3), (0, 4), (1, 6)]
    inside = np.concatenate([np.arange(a + b) < a for a, b in sizes])
    values, blocks = rng.integers(0, 3, 25) + 1.0 * inside, np.repeat(range(4), [a + b for a, b in sizes])
    ranks = [rankdata(values[blocks == at]) for at in range(4)]
    sums = [[sum(one) for one in combinations(own, a)] for own, (a, _) in zip(ranks, sizes, strict=True)]
    totals = np.array([sum(each) for each in product(*sums)])
    found = rank_test(values, inside, np.arange(25), None, rng, blocks)
    assert found == pytest.approx((np.mean(totals >= totals[0]), 1 / len(totals)))


@pytest.mark.parametrize(
    "design", ["rare and mostly zero", "follows depth", "follows age", "by unit", "within units"]
)
def test_p_values_are_not_too_small_by_chance(rng, design):
    def p_value():
        units, depth = np.arange(200), None
        if design == "rare and mostly zero":
            values, inside = 1.0 * (rng.random(200) < 0.05), rng.random(200) < 0.03
        elif design == "follows depth":
            depth = rng.normal(size=200)
            values, inside = rng.normal(depth), rng.normal(depth) > 0
        elif design == "follows age":
            age = rng.normal(size=200)
            values, inside = np.maximum(rng.normal(age), 0), rng.normal(age) > 0
            return rank_test(values, inside, units, None, rng, adjust=age[:, None]).p_value
        else:
            units = np.repeat(np.arange(40), rng.integers(1, 15, 40))
            values = rng.lognormal(rng.normal(0, 0.7, 40)[units])
            inside = (rng.random(40) < 0.3)[units] if design == "by unit" else rng.random(len(units)) < 0.1
        return rank_test(values, inside, units, depth, rng).p_value

    p_values = np.array([p_value() for _ in range(300)])
    assert np.mean(p_values < 0.01) < 0.025


def test_a_split_keeps_units_whole_and_kinds_in_proportion(rng):
    units = rng.permutation(np.repeat(np.arange(40), 3))
    train, test = split_rows(np.arange(120), units, rng, kinds=1 * (units < 6))
    assert sorted([*train, *test]) == list(range(120))
    assert not set(units[train]) & set(units[test])
    assert (len(test), np.count_nonzero(units[test] < 6)) == (60, 9)


def test_copies_of_a_row_count_once(rng):
    units = np.repeat(np.arange(200), 5)
    assert effective_rows(rng.random(200)[units], units) == pytest.approx(200)
    assert effective_rows(rng.random(1_000), units) > 800
