"""Puts a mined conjunction in its plainest words, on exactly the same rows of the whole table."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Decimal
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.rules.language.conditions import non_boolean
from rulenmf.rules.language.tree import (
    OPPOSITE,
    Compare,
    Missing,
    Node,
    Value,
    all_of,
    any_of,
    known,
    rows_where,
)
from rulenmf.rules.scope import Scope


class Condition(NamedTuple):
    """One comparison, which with `or_missing` also takes in the rows that have no value."""

    column: str
    op: str  # <= or > for numbers, == or != for text
    value: Value
    or_missing: bool = False

    @property
    def node(self) -> Node:
        test = Compare(self.column, self.op, self.value)
        return any_of([test, Missing(self.column)]) if self.or_missing else test


def simplify_rule(conditions: Sequence[Condition], scope: Scope, *, negated: bool = False) -> Node:
    """Drop redundant conditions and round the thresholds. `negated` gives the rule's complement."""
    current = list(conditions)
    for _ in conditions:  # moving one threshold can give another more room
        before = list(current)
        for condition in before:
            at = current.index(condition)
            others = rows_where(all_of(other.node for other in current[:at] + current[at + 1 :]), scope)
            current[at : at + 1] = _simplest(condition, others, scope)
        if current == before:
            break
    columns = [condition.column for condition in current]
    current.sort(key=lambda condition: (columns.index(condition.column), condition.op == "<="))
    if negated:
        return any_of(_two_valued(_opposite(condition, scope), scope).node for condition in current)
    return all_of(_two_valued(condition, scope).node for condition in current)


def shortest_between(low: float, high: float) -> float:
    """The roundest number t with low <= t < high; of several, the one nearest the middle."""
    if low <= 0 < high:
        return 0.0
    start, end = Decimal(repr(low)), Decimal(repr(high))
    first = max(abs(start), abs(end)).adjusted()
    for exponent in range(first, first - 17, -1):
        step = Decimal(1).scaleb(exponent)
        least = start.quantize(step, ROUND_CEILING)
        fitting = [number for digit in range(10) if float(number := least + digit * step) < high]
        if fitting:
            return float(min(fitting, key=lambda number: abs(2 * number - start - end)))
    return low


def _simplest(condition: Condition, others: Mask, scope: Scope) -> list[Condition]:
    """The condition with its roundest threshold on the rows `others`; nothing if it is redundant there."""
    if rows_where(condition.node, scope)[others].all():
        return []
    if condition.or_missing and known(condition.column, scope)[others].all():
        condition = condition._replace(or_missing=False)
    if isinstance(condition.value, str):
        return [condition]
    values = scope.column(condition.column)
    # If it only keeps out missing cells, no row left lies beyond it, and the whole column sets the gap.
    nearby = (values[others], values, np.array([condition.value, np.nextafter(condition.value, np.inf)]))
    below = next(side for some in nearby if len(side := some[some <= condition.value]))
    above = next(side for some in nearby if len(side := some[some > condition.value]))
    return [condition._replace(value=shortest_between(float(np.max(below)), float(np.min(above))))]


def _opposite(condition: Condition, scope: Scope) -> Condition:
    or_missing = not condition.or_missing and not known(condition.column, scope).all()
    return condition._replace(op=OPPOSITE[condition.op], or_missing=or_missing)


def _two_valued(condition: Condition, scope: Scope) -> Condition:
    """`smoker == 1` for `smoker > 0`, and `sex == "M"` for `sex != "F"`."""
    if not scope.is_text(condition.column):
        if non_boolean(scope, condition.column) is None:
            return condition._replace(op="==", value=float(condition.op == ">"))
    elif condition.op == "!=" and len(values := scope.categories(condition.column).values) == 2:
        return condition._replace(op="==", value=values[values[0] == condition.value])
    return condition
