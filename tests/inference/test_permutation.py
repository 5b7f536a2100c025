from itertools import combinations
from math import comb

import numpy as np
import pytest
from scipy import stats

from rulenmf.core.progress import pulsing
from rulenmf.inference.contrasts import BetweenUnits, Conditions
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.permutation import PermutationTest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def design_of(n_rows, units=None, blocks=None, adjust=None, depth=None):
    return StudyDesign(
        np.arange(n_rows) if units is None else units,
        np.zeros(n_rows, int) if blocks is None else blocks,
        np.zeros((n_rows, 0)) if adjust is None else adjust[:, None],
        depth,
    )


def result(shares, inside, rng, others=(), **design):
    family = [Conditions.of_rows(rows) for rows in (inside, *others)]
    test = PermutationTest(shares.reshape(len(inside), -1), family, design_of(len(inside), **design), rng)
    return test.of_condition(0, inside, 0)


@pytest.mark.parametrize("effect", [0.04, 0.07, 0.1, 0.3])
def test_pairs_get_scipys_exact_p_value_or_that_of_the_t_test_if_larger(rng, effect):
    treated, units = np.tile([False, True], 11), np.repeat(np.arange(11), 2)
    shares = rng.random(11)[units] / 2 + effect * treated + 0.2 * rng.random(22)
    roots = np.sqrt(shares)
    expected = stats.permutation_test(
        (roots[treated] - roots[~treated],), np.mean, permutation_type="samples", n_resamples=np.inf
    )
    larger = max(expected.pvalue, stats.ttest_rel(roots[treated], roots[~treated]).pvalue)
    assert result(shares, treated, rng, units=units).p_value == pytest.approx(larger, rel=0.03)


def test_the_correction_agrees_with_trying_every_division(rng):
    """Both conditions divide 12 rows in half, but in the same way, so each division is one shuffle."""
    inside = np.arange(12) < 6
    shares = np.column_stack([0.42 * inside + 0.4 * rng.random(12), rng.random((12, 3))])
    divisions = np.array([np.isin(np.arange(12), one) for one in combinations(range(12), 6)])
    r = np.corrcoef(divisions, np.sqrt(shares).T)[:924, 924:]
    expected = np.mean(np.abs(r).max(axis=1) >= r[0, 0] - 1e-9)
    assert 0.003 < expected < 0.03
    assert result(shares, inside, rng, [~inside]).p_value == pytest.approx(expected, abs=0.005)


def test_tied_shares_get_fishers_exact_p_value(rng):
    inside, shares = np.arange(20) < 10, 1.0 * np.isin(np.arange(20), [*range(8), 19])
    expected = stats.fisher_exact([[8, 2], [1, 9]]).pvalue
    assert result(shares, inside, rng).p_value == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize(
    ("design", "smallest", "n_units"),
    [
        ({}, 2 / comb(8, 4), 8),
        ({"units": np.arange(8) % 4}, 2 / 2**4, 4),
        ({"units": np.arange(8) % 2}, 2 / 2**2, 2),
        ({"units": np.arange(8) // 4}, 1, 2),
        ({"blocks": np.arange(8) % 2}, 2 / comb(4, 2) ** 2, 8),
    ],
)
def test_a_design_too_small_gives_its_smallest_p_value(rng, design, smallest, n_units):
    inside = np.arange(8) < 4
    p_value, replication, is_striking = result(0.5 * inside + rng.random(8) / 9, inside, rng, **design)
    assert (p_value, replication.holds_in, replication.n_units) == (None, n_units, n_units)
    assert is_striking
    assert replication.smallest_p_value == pytest.approx(smallest)


@pytest.mark.parametrize("units", [None, np.arange(60) % 15, np.arange(60) // 2])
def test_a_condition_that_the_batch_determines_has_no_test(rng, units):
    blocks = np.arange(60) // 15
    found = result(0.5 * (blocks < 2) + rng.random(60) / 9, blocks < 2, rng, blocks=blocks, units=units)
    assert found == (None, None, False)


def test_the_wrong_direction_is_no_evidence(rng):
    inside = np.arange(40) < 20
    assert result(0.5 * ~inside + rng.random(40) / 9, inside, rng).p_value == 1


def chance_study(kind, rng):
    """Shares, a condition and a design, in which only the design links the first two."""
    if kind == "cells of donors":
        units = np.repeat(np.arange(14), rng.integers(5, 30, 14))
        return rng.beta(1, 3, 14)[units] * rng.random(len(units)), units < 7, {"units": units}
    if kind == "samples of pairs":
        samples = np.repeat(np.arange(20), 10)
        return rng.beta(1, 3, 20)[samples] * rng.random(200), samples % 2 == 0, {"units": samples // 2}
    if kind == "rare within units":
        units = np.repeat(np.arange(40), 10)
        return 1.0 * (rng.random(400) < 0.04), np.arange(400) % 10 > 0, {"units": units}
    cause = rng.normal(size=80)
    if kind in ("blocks", "crossed blocks"):
        cause = np.round(cause)
    shares, inside = (0.5 + 0.1 * cause + rng.normal(0, 0.05, 80)) ** 2, cause + rng.normal(size=80) > 0
    if kind == "crossed blocks":
        return shares, inside, {"blocks": cause.astype(int), "units": np.arange(80) // 2}
    return shares, inside, {kind: cause.astype(int) if kind == "blocks" else cause}


@pytest.mark.parametrize(
    "kind", ["cells of donors", "samples of pairs", "rare within units", "blocks", "crossed blocks", "adjust"]
)
def test_p_values_are_not_too_small_by_chance(rng, kind):
    studies = (chance_study(kind, rng) for _ in range(150))
    p_values = np.array([result(shares, inside, rng, **design).p_value for shares, inside, design in studies])
    assert np.count_nonzero(p_values <= 0.01) <= 3


def test_the_bound_that_spares_shuffling_is_above_the_true_chance(rng):
    """With shares of 0 and 1 the true chance is hypergeometric, however far out in the tail."""
    for n_inside, n_high, n_both in [(10, 10, 5), (250, 250, 180), (20, 300, 20), (5, 5, 5), (480, 470, 470)]:
        inside, high = np.arange(500) < n_inside, np.roll(np.arange(500) < n_high, n_both - n_high)
        level = BetweenUnits(1.0 * high[:, None], design_of(500))
        bound = level.tail_bound(level.contrasts(Conditions.of_rows(inside)), 0, 0)
        assert stats.hypergeom.sf(np.sum(inside & high) - 1, 500, n_high, n_inside) < bound < 0.3


def test_shuffling_can_be_cancelled(rng):
    calls = []

    def stop_soon(progress):
        calls.append(progress)
        if len(calls) > 1:
            raise KeyboardInterrupt

    with pulsing(stop_soon), pytest.raises(KeyboardInterrupt):
        result(rng.random(40) + 0.4 * (np.arange(40) < 20), np.arange(40) < 20, rng)
