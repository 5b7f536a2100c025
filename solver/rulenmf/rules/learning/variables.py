"""What a learned rule may read, with its values cut into numbered bins."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.rules.labels import classes_of
from rulenmf.rules.language.tree import (
    Among,
    Compare,
    CompareShare,
    Missing,
    Node,
    Not,
    Value,
    any_of,
    negation,
    shares_of,
)
from rulenmf.rules.scope import Scope
from rulenmf.tables.parsing.dates import date_numbers, first_date_above

_TAILS = np.array([0.002, 0.005, 0.01, 0.99, 0.995, 0.998])  # so that a rule can cover very few rows


class Predictor(NamedTuple):
    """A column, read as a number, a date or a category, or as a share of its row's total."""

    column: str
    kind: Literal["number", "date", "category", "share"]


@dataclass(frozen=True, eq=False)
class Variable:
    """A term on some rows. `codes` holds each row's bin, and `n_bins` where the value is missing.

    A category has a bin for each of `values`. A number's bin b runs from `lows[b]` to `highs[b]`.
    """

    term: Predictor
    codes: Indices
    n_bins: int
    values: list[Value]
    lows: Floats
    highs: Floats

    @property
    def is_ordered(self) -> bool:
        """Whether its conditions are thresholds, and not sets of values."""
        return self.term.kind != "category"

    def node(self, passes: Mask, threshold: float) -> Node:
        """The condition met by the bins that `passes` marks, the bin of missing values being the last."""
        column, known = self.term.column, passes[:-1]
        if known.all() or not known.any():
            return Not(Missing(column)) if known.any() else Missing(column)
        test: Node
        if self.term.kind == "date":  # `<` and `>=` also hold for a date with a time of day
            test = Compare(column, "<" if known[0] else ">=", first_date_above(threshold))
        elif self.is_ordered:
            compare = CompareShare if self.term.kind == "share" else Compare
            test = compare(column, "<=" if known[0] else ">", threshold)
        else:
            listed = known if 2 * known.sum() <= len(known) else ~known
            values = tuple(self.values[at] for at in np.flatnonzero(listed))
            test = Compare(column, "==", values[0]) if len(values) == 1 else Among(column, values)
            test = test if listed is known else negation(test)
        return any_of([test, Missing(column)]) if passes[-1] and self.n_bins in self.codes else test


def binned(term: Predictor, scope: Scope, rows: Indices, max_bins: int) -> Variable:
    """The term on these rows. A number with many values gets about `max_bins` bins of equal size."""
    if term.kind == "category":
        labels, codes = classes_of(term.column, scope)
        values: list[Value] = [label if scope.is_text(term.column) else float(label) for label in labels]
        none = np.zeros(0)
        return Variable(term, codes[rows] % (len(values) + 1), len(values), values, none, none)
    days = scope.dates(term.column)
    numbers = scope.column(term.column)[rows] if days is None else date_numbers(days[rows])
    if term.kind == "share":  # negative cells must not put a threshold where no share can be
        numbers = shares_of(term.column, scope)[rows].clip(0, 1)
    known = np.sort(numbers[~np.isnan(numbers)])
    highs = np.unique(known)
    if len(highs) > max_bins:
        quantiles = np.append(np.linspace(0, 1, max_bins), _TAILS)
        highs = np.unique(known[(quantiles * (len(known) - 1)).astype(np.intp)])
    lows = np.append(known[:1], known[known.searchsorted(highs[:-1], "right")])
    return Variable(term, highs.searchsorted(numbers), len(highs), [], lows, highs)  # NaN sorts last
