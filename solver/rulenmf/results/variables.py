"""The values of the variables that the factors' rules read, on a sample of rows, for the report's plots."""

from collections.abc import Sequence

import numpy as np

from rulenmf.core.arrays import Indices, Mask
from rulenmf.results.model import Factor, VariableSample
from rulenmf.rules import RuleSet

MAX_ROWS = 500
RARE_ROWS = 10  # described rows of each factor that the sample holds, however rare they are
MAX_FACTORS = 50
MAX_LABEL = 100  # characters


def sample_variables(
    factors: Sequence[Factor], target: Mask, rules: RuleSet, sampled: Indices | None = None
) -> VariableSample | None:
    """None if no factor has a rule that reads a column. `sampled` are the rows of `rules.scope`."""
    names = dict.fromkeys(name for factor in factors[:MAX_FACTORS] for name in factor.variables)
    if not names:
        return None
    sampled = np.arange(len(target)) if sampled is None else sampled
    rows, values = _sample_rows(target[sampled, :MAX_FACTORS]), {}
    for rule in range(len(rules)):
        for name, cells in rules.variables(rule).items():
            if name in names and name not in values:
                values[name] = list(map(_plain, cells[rows].tolist()))
        if len(values) == len(names):
            break
    return VariableSample(rows=sampled[rows].tolist(), values=values)


def _sample_rows(target: Mask) -> Indices:
    order = np.random.default_rng(0).permutation(len(target))
    # The copy lets go of the factor's other rows.
    rare = [order[described][:RARE_ROWS].copy() for described in target[order].T]
    return np.unique(np.concatenate([order[:MAX_ROWS], *rare]))


def _plain(cell: float | str | None) -> float | str | None:
    if isinstance(cell, str):
        return cell[:MAX_LABEL]
    return cell if cell is not None and np.isfinite(cell) else None
