"""How each per-factor measure is worked out. Its row is its field of `rulenmf.results.model.Factor`."""

from collections.abc import Callable
from dataclasses import dataclass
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
    evidence: Evidence


# A value for each factor, NaN where it is undefined. None if it is undefined for them all.
Compute: TypeAlias = Callable[[Findings], NDArray[Any] | None]


def _against_target(compare: Callable[[Mask, Mask], NDArray[Any]]) -> Compute:
    return lambda found: None if found.target is None else compare(found.members, found.target)


described = _against_target(lambda _, target: target.sum(axis=0))
correspondence = _against_target(measures.correspondence)
precision = _against_target(measures.precision)
recall = _against_target(measures.recall)
