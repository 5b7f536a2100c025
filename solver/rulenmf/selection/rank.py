"""The number of factors, from how well each k predicts held-out cells and how well its factors reproduce.

A table of a few factors and noise has a curve of held-out errors that falls and then stops. Real tables often
have a tail instead: technical replicates, smooth spectra and cell states give ever slighter true gains. There
the best k is the one with the highest merit: its share of all the gain, times its factors' mean stability.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from rulenmf.core.arrays import Floats
from rulenmf.selection.held_out import Errors

STANDARD_ERRORS = 3
PATIENCE = 4  # The search ends this many factors after the last large gain.
# A gain is slight if it is under both of these: among very many factors, each has a small part of the whole.
PART_OF_ALL, PART_OF_MEAN = 0.015, 0.25
DEFENSIBLE = 0.05  # A difference in merit under this is a matter of judgement.
ROUNDING = 1e-9  # a mean squared error, in standardised cells


class Rank(NamedTuple):
    """`errors` are those of k = 1, 2 and so on. `stabilities` has an entry for each k that needed one."""

    k: int
    others: list[int]  # the other values that the data would support
    errors: list[Errors]
    stabilities: dict[int, float]


class Walk(NamedTuple):
    """The errors of k = 1, 2 and so on; the last k with a large gain; and later ones with a slight one."""

    errors: list[Errors]
    last_large: int
    tail: list[int]


def choose_rank(
    errors_at: Callable[[int], Errors],
    stability_at: Callable[[int], float],
    most: int,
    *,
    endless: bool = False,
) -> Rank:
    """With `endless`, the curve is known to have a tail, even if the table is too small to show it."""
    errors, last_large, tail = walk(errors_at, most)
    if last_large == 1:
        return Rank(1, [], errors, {})
    totals = np.array([each.total for each in errors])
    gains = dict(enumerate((totals[0] - totals) / (totals[0] - totals.min()), 1))
    stabilities: dict[int, float] = {}
    if not (tail or endless):
        chosen, merits = last_large, {k: gains[k] for k in range(2, int(totals.argmin()) + 2)}
    else:
        # One slight gain is no tail: it may be a minor component, and stability decides whether to keep it.
        # Nor may stability cut a factor with a major gain: that may be the finding, though few rows have it.
        major = [k for k in range(2, last_large + 1) if gains[k] - gains[k - 1] > DEFENSIBLE and not endless]
        merits = {}
        for k in (
            range(last_large, max(major, default=2) - 1, -1)
            if len(tail) > 1 or endless
            else (*tail, last_large)
        ):
            if gains[k] >= max(merits.values(), default=0) - DEFENSIBLE:  # else it cannot compete
                stabilities[k] = stability_at(k)
                merits[k] = gains[k] * stabilities[k]
        chosen = max(sorted(merits), key=merits.__getitem__)
    least = max(merits.values()) - DEFENSIBLE
    return Rank(
        chosen, [k for k in sorted(merits) if k != chosen and merits[k] >= least], errors, stabilities
    )


def walk(errors_at: Callable[[int], Errors], most: int) -> Walk:
    """Raises k while that helps. Each k is compared with the last one that clearly helped."""
    errors, last_large, tail = [errors_at(1)], 1, list[int]()
    rounding = ROUNDING * errors[0].by_unit.size * errors[0].by_column.size
    while len(errors) < min(most, last_large + PATIENCE) and errors[-1].total > rounding:
        k, last = len(errors) + 1, max([last_large, *tail])
        errors.append(errors_at(k))
        if clearly_better(errors[-1], errors[last - 1]):
            gain, all_gain = (errors[at].total - errors[-1].total for at in (last - 1, 0))
            if gain / (k - last) < all_gain * min(PART_OF_ALL, PART_OF_MEAN / k):
                tail.append(k)
            else:
                last_large, tail = k, []
    return Walk(errors, last_large, tail)


def clearly_better(errors: Errors, than: Errors) -> bool:
    """By a paired t test over the units or over the columns: in noise, both are independent replicates.

    The columns can vouch for a factor of few rows, and the units for a factor of few columns.
    """
    gains = [before - after for before, after in zip(than, errors, strict=True)]
    gains.append(gains[0] / np.maximum(than.by_unit + errors.by_unit, 1e-300))  # lest large rows swamp it
    rarity = ndtr(STANDARD_ERRORS)
    return any(each.mean() > stdtrit(len(each) - 1, rarity) * standard_error(each) for each in gains)


def standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
