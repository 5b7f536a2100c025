"""A rule as a tree, and the rows on which it holds."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.rules.language.words import as_boolean
from rulenmf.rules.scope import Categories, Scope

Value: TypeAlias = float | str

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True, slots=True)
class Compare:
    """`column op value`. Text is ordered by code point."""

    column: str
    op: str
    value: Value


@dataclass(frozen=True, slots=True)
class CompareShare:
    """`share(column) op value`, where the share is the column's part of its row's total, from 0 to 1."""

    column: str
    op: str
    value: float


@dataclass(frozen=True, slots=True)
class CompareColumns:
    """`column op other`, row by row."""

    column: str
    op: str
    other: str


@dataclass(frozen=True, slots=True)
class Among:
    """`column in {values}`."""

    column: str
    values: tuple[Value, ...]


@dataclass(frozen=True, slots=True)
class Missing:
    """`column is missing`, which is never unknown."""

    column: str


@dataclass(frozen=True, slots=True)
class Flag:
    """A Boolean column, standing alone."""

    column: str


@dataclass(frozen=True, slots=True)
class Not:
    """True where the term is false. Unknown stays unknown."""

    term: "Node"


@dataclass(frozen=True, slots=True)
class NotTrue:
    """False or unknown."""

    term: "Node"


@dataclass(frozen=True, slots=True)
class And:
    """All the terms hold. With no terms it is always true."""

    terms: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Or:
    """Some term holds. With no terms it is always false."""

    terms: tuple["Node", ...]


Test: TypeAlias = Compare | CompareShare | CompareColumns | Among | Missing | Flag
Node: TypeAlias = Test | Not | NotTrue | And | Or
TRUE, FALSE = And(()), Or(())


def all_of(terms: Iterable[Node]) -> Node:
    """The AND of the terms, flattened. One term is returned as it is."""
    flat = tuple(part for term in terms for part in conjuncts(term))
    return flat[0] if len(flat) == 1 else And(flat)


def any_of(terms: Iterable[Node]) -> Node:
    """The OR of the terms, flattened. One term is returned as it is."""
    flat = tuple(part for term in terms for part in disjuncts(term))
    return flat[0] if len(flat) == 1 else Or(flat)


def conjuncts(node: Node) -> tuple[Node, ...]:
    """The terms of an AND, or else the node alone."""
    return node.terms if isinstance(node, And) else (node,)


def disjuncts(node: Node) -> tuple[Node, ...]:
    """The terms of an OR, or else the node alone."""
    return node.terms if isinstance(node, Or) else (node,)


def negation(node: Node) -> Node:
    """`not node`, in its shortest form. A row that is unknown to the node is unknown to this too."""
    if isinstance(node, Compare | CompareShare):
        return replace(node, op=OPPOSITE[node.op])
    return node.term if isinstance(node, Not) else Not(node)


def walk(node: Node) -> Iterator[tuple[Test, int]]:
    """Each test, from left to right, with the number of operators above it."""
    stack = [(node, 0)]
    while stack:
        node, depth = stack.pop()
        if isinstance(node, And | Or):
            stack.extend((term, depth + 1) for term in reversed(node.terms))
        elif isinstance(node, Not | NotTrue):
            stack.append((node.term, depth + 1))
        else:
            yield node, depth


def columns_of(node: Node) -> Iterator[str]:
    """Each column that the node reads, from left to right, with repeats."""
    for test, _ in walk(node):
        yield test.column
        if isinstance(test, CompareColumns):
            yield test.other


def reads_shares(node: Node) -> bool:
    """Whether the node's rows depend on which columns make up a row's total."""
    return any(isinstance(test, CompareShare) for test, _ in walk(node))


def shares_of(column: str, scope: Scope) -> Floats:
    """A numeric column divided by each row's total; NaN where it is missing or the total is not positive."""
    totals = scope.row_totals
    return np.asarray(scope.column(column) / np.where(totals > 0, totals, np.nan))


def rows_where(node: Node, scope: Scope, truth: bool = True) -> Mask:
    """The rows on which the node is known to be `truth`. An unknown row is in neither answer, as in SQL."""
    match node:
        case And(terms) | Or(terms):
            needs_all = isinstance(node, And) == truth
            combine = np.logical_and if needs_all else np.logical_or
            rows = np.full(scope.n_rows, needs_all)
            for term in terms:
                combine(rows, rows_where(term, scope, truth), out=rows)
            return rows
        case Not(term):
            return rows_where(term, scope, not truth)
        case NotTrue(term):
            return np.asarray(rows_where(term, scope) != truth)
        case Missing(column):
            return np.asarray(known(column, scope) != truth)
        case CompareShare(column, op, value):
            shares = shares_of(column, scope)
            return np.asarray((OPERATORS[op](shares, value) == truth) & ~np.isnan(shares))
        case CompareColumns(column, op, other):
            rows = known(column, scope) & known(other, scope)
            rows[rows] = OPERATORS[op](scope.column(column)[rows], scope.column(other)[rows]) == truth
            return rows
    if scope.is_text(node.column):
        categories = scope.categories(node.column)
        return np.append(_text_passes(node, categories) == truth, False)[categories.codes]
    numbers = scope.column(node.column)
    present = ~np.isnan(numbers)
    if not present.any():  # such a column may be tested for text
        return np.asarray(present)
    return np.asarray((_number_passes(node, numbers) == truth) & present)


def known(column: str, scope: Scope) -> Mask:
    """The rows that have a value."""
    return scope.categories(column).codes >= 0 if scope.is_text(column) else ~np.isnan(scope.column(column))


def _number_passes(test: Compare | Among | Flag, numbers: Floats) -> Mask:
    if isinstance(test, Compare):
        return np.asarray(OPERATORS[test.op](numbers, test.value))
    return np.isin(numbers, test.values if isinstance(test, Among) else 1)


def _text_passes(test: Compare | Among | Flag, categories: Categories) -> Mask:
    """For each distinct value, whether it passes."""
    places = np.arange(len(categories.values))
    match test:
        case Compare(_, op, str(value)):
            return np.asarray(OPERATORS[op](places, categories.place(value)))
        case Compare():
            return _number_passes(test, np.array(categories.values, float))
        case Among(_, members):
            return np.isin(places, [categories.place(str(member)) for member in members])
    return np.array([as_boolean(value) for value in categories.values], bool)
