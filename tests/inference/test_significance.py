from itertools import combinations, product

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from rulenmf.inference.significance import _tail, effective_rows, rank_test, split_rows


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("n_inside", "n_rows", "shift"), [(3, 12, 1), (5, 500, 2), (30, 90, 0.8), (30, 400, 3)]
)
def test_small_sides_get_the_exact_p_value(rng, n_inside, n_rows, shift):
    inside = np.arange(n_rows) < n_inside
    values = rng.normal(shift * inside)
    expected = mannwhitneyu(values[inside], values[~inside], alternative="greater", method="exact").pvalue
    assert rank_test(values, inside, np.arange(n_rows), None, rng).p_value == pytest.approx(
        expected, rel=1e-6
    )


def test_large_sides_get_the_normal_approximation(rng):
    inside = np.arange(300) < 100
    values = rng.normal(0.4 * inside)
    expected = mannwhitneyu(values[inside], values[~inside], alternative="greater").pvalue
    assert rank_test(values, inside, np.arange(300), None, rng).p_value == pytest.approx(expected, rel=1e-6)


def test_strata_agree_with_counting_every_order():
    sizes = [(2, 5), (4, 3), (0, 4), (1, 6)]
    counts = [[sum(at) - a * (a - 1) // 2 for at in combinations(range(a + b), a)] for a, b in sizes]
    totals = np.array([sum(each) for each in product(*counts)])
    for wrong in (0, 3, 10):
        assert _tail(wrong, sizes) == pytest.approx(np.mean(totals <= wrong))


@pytest.mark.parametrize("design", ["rare and mostly zero", "follows depth", "by unit", "within units"])
def test_p_values_are_not_too_small_by_chance(rng, design):
    def p_value():
        units, depth = np.arange(200), None
        if design == "rare and mostly zero":
            values, inside = 1.0 * (rng.random(200) < 0.05), rng.random(200) < 0.03
        elif design == "follows depth":
            depth = rng.normal(size=200)
            values, inside = rng.normal(depth), rng.normal(depth) > 0
        else:
            units = np.repeat(np.arange(40), rng.integers(1, 15, 40))
            values = rng.lognormal(rng.normal(0, 0.7, 40)[units])
            inside = (rng.random(40) < 0.3)[units] if design == "by unit" else rng.random(len(units)) < 0.1
        return rank_test(values, inside, units, depth, rng).p_value

    p_values = np.array([p_value() for _ in range(600)])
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
