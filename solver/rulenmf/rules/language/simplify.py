"""Shorter trees that mean the same on any table."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from rulenmf.rules.language.tree import Compare, Missing, Node, Not, all_of, conjuncts, disjuncts

_INFINITY = float("inf")
_MAX_TO_MERGE = 200  # alternatives; merging compares them in pairs


class Interval(NamedTuple):
    """Each end is (number, nudge): an open end lies just inside its number, so that ends sort as tuples."""

    low: tuple[float, int] = (-_INFINITY, 0)
    high: tuple[float, int] = (_INFINITY, 0)

    def meet(self, other: "Interval") -> "Interval":
        """Their intersection, which is empty if its `low` is above its `high`."""
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def join(self, other: "Interval") -> "Interval | None":
        """Their union, if it is an interval."""
        first, second = sorted([self, other])
        if first.low > first.high or second.low > min(second.high, (first.high[0], first.high[1] + 1)):
            return None
        return Interval(first.low, max(first.high, second.high))

    def bounds(self, column: str) -> list[Node]:
        """The conditions that keep a column within the interval: none, one or two."""
        (low, open_low), (high, open_high) = self
        if self.low == self.high:
            return [Compare(column, "==", low)]
        lower = Compare(column, ">" if open_low else ">=", low)
        upper = Compare(column, "<" if open_high else "<=", high)
        return [bound for bound in (lower, upper) if bound.value not in (_INFINITY, -_INFINITY)]


# A conjunction: each bounded column's interval, and None for each term of another kind.
Box = dict[str | Node, Interval | None]


def tightened(node: Node) -> Node:
    """A conjunction with at most one lower and one upper bound on each column."""
    return _unboxed(_boxed(node))


def exclusive(first: Node, second: Node) -> bool:
    """Whether their bounds or values show that no row could meet both."""
    both = _boxed(all_of([first, second]))
    values = defaultdict(set)
    for term in both:
        if isinstance(term, Compare) and term.op == "==":
            values[term.column].add(term.value)
    return any(len(several) > 1 for several in values.values()) or any(
        interval.low > interval.high for interval in both.values() if interval
    )


def merged(alternatives: Sequence[Node]) -> list[Node]:
    """The alternatives, tightened, with any two that differ only in one column's bounds made one."""
    boxes = [_boxed(part) for alternative in alternatives for part in disjuncts(alternative)]
    while len(boxes) <= _MAX_TO_MERGE:
        unions = ((i, j, _union(boxes[i], boxes[j])) for i, j in combinations(range(len(boxes)), 2))
        found = next(((i, j, union) for i, j, union in unions if union is not None), None)
        if found is None:
            break
        boxes[found[0]] = found[2]
        del boxes[found[1]]
    return [_unboxed(box) for box in boxes]


def _interval(term: Compare, value: float) -> Interval:
    low = (value, int(term.op == ">")) if term.op in (">", ">=", "==") else Interval().low
    high = (value, -int(term.op == "<")) if term.op in ("<", "<=", "==") else Interval().high
    return Interval(low, high)


def _boxed(node: Node) -> Box:
    box: Box = {}
    for term in conjuncts(node):
        if isinstance(term, Compare) and isinstance(term.value, float) and term.op != "!=":
            box[term.column] = (box.get(term.column) or Interval()).meet(_interval(term, term.value))
        else:
            box[term] = None
    return box


def _unboxed(box: Box) -> Node:
    terms: list[Node] = []
    for key, interval in box.items():
        if not isinstance(key, str):
            terms.append(key)
        elif interval is not None:
            terms.extend(interval.bounds(key) or [Not(Missing(key))])
    return all_of(terms)


def _union(first: Box, second: Box) -> Box | None:
    if first.keys() != second.keys():
        return None
    differing = [key for key in first if first[key] != second[key]]
    if len(differing) != 1:
        return None if differing else first
    ours, theirs = first[differing[0]], second[differing[0]]
    union = ours and theirs and ours.join(theirs)
    return None if union is None else first | {differing[0]: union}
