"""How each per-factor measure is worked out. Its row is its field of `rulenmf.results.model.Factor`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Mask


class Evidence(NamedTuple):
    """By factor; NaN where undefined."""

    auc: Floats
    standard_error: Floats

    @classmethod
    def undefined(cls, k: int) -> "Evidence":
        """For k factors that were not or cannot be tested."""
        return cls(*np.full((2, k), np.nan))


@dataclass(frozen=True, eq=False)
class Findings:
    """What a measure may read. Each array has a column for each factor."""

    F: Floats
    G: Floats
    members: Mask
    target: Mask | None  # the rows that each factor's description covers; None without rules
    has_rule: Mask  # by factor
    shares: Floats
    evidence: Evidence
    p_values: Floats
    stability: Floats | None

    @cached_property
    def filled(self) -> Mask:
        """m × 1: the rows that have shares."""
        return np.asarray(self.shares.any(axis=1, keepdims=True))


# A value for each factor, NaN where it is undefined. None if it is undefined for them all.
Compute: TypeAlias = Callable[[Findings], NDArray[Any] | None]


def _against_target(compare: Callable[[Mask, Mask], NDArray[Any]]) -> Compute:
    def compute(found: Findings) -> Floats | None:
        if found.target is None:
            return None
        return np.where(found.has_rule, compare(found.members, found.target), np.nan)

    return compute


described = _against_target(lambda _, target: target.sum(axis=0))
correspondence = _against_target(measures.correspondence)
precision = _against_target(measures.precision)
recall = _against_target(measures.recall)


def mean_share(found: Findings) -> Floats:
    """Like the other measures of shares, it leaves out empty rows, which have none."""
    return _mean(found.shares, found.filled)


def share_inside(found: Findings) -> Floats | None:
    """The mean share among the described rows."""
    return None if found.target is None else _mean(found.shares, found.filled & found.target)


def share_outside(found: Findings) -> Floats | None:
    """The mean share among the other rows. Undefined for a factor that describes none."""
    if found.target is None:
        return None
    return _mean(found.shares, found.filled & ~found.target & found.target.any(axis=0))


def explained(found: Findings) -> Floats | None:
    """R² of the shares on the described rows: their squared correlation, or 0 if that is negative."""
    inside, outside = share_inside(found), share_outside(found)
    if inside is None or outside is None:
        return None
    mean = mean_share(found)
    variance = _mean(found.shares, found.filled, lambda shares: (shares - mean) ** 2)
    between = (inside - mean).clip(0) * (mean - outside).clip(0)
    return np.asarray(np.minimum(between / np.where(variance > 1e-20, variance, np.nan), 1))


def _mean(values: Floats, rows: Mask, of: Callable[[Floats], Floats] = np.asarray) -> Floats:
    total = sum(of(values[at]).sum(axis=0, where=rows[at]) for at in measures.row_blocks(values.shape))
    with np.errstate(invalid="ignore"):
        return np.asarray(total / rows.sum(axis=0))
