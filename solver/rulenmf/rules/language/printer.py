"""Writes rules so that the parser reads them back the same."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import product

from rulenmf.options import RuleSpec
from rulenmf.rules.language.tree import (
    MIRRORED,
    Among,
    And,
    Compare,
    CompareColumns,
    CompareShare,
    Flag,
    Missing,
    Node,
    Not,
    NotTrue,
    Or,
    Value,
)
from rulenmf.rules.language.words import KEYWORDS, fraction_text, number_text, quote, survives_a_file
from rulenmf.rules.scope import Scope

_PLAIN_TITLE = re.compile(r"\w(?:[\w+./ -]*[\w+-])?")
_THEN = re.compile(r"\bthen\b", re.I)


def show(node: Node, scope: Scope) -> str:
    """The tree as an expression. The scope decides which names need backticks."""
    match node:
        case And(()) | Or(()):
            return _constant("true" if isinstance(node, And) else "false", scope)
        case And(terms):
            return " and ".join(_with_intervals(terms, scope))
        case Or(terms):
            return " or ".join(_grouped(term, scope) for term in terms)
        case NotTrue(term):
            return f"({show(term, scope)}) is not true"
        case Not(term):
            return _negated(term, scope)
        case Compare(column, op, value):
            return f"{_name(column, scope)} {op} {_value(value)}"
        case CompareShare(column, op, value):
            return f"share({_name(column, scope)}) {op} {fraction_text(value)}"
        case CompareColumns(column, op, other):
            return f"{_name(column, scope)} {op} {_name(other, scope)}"
        case Among(column, values):
            return f"{_name(column, scope)} in {_set(values)}"
        case Missing(column):
            return f"{_name(column, scope)} is missing"
    return _name(node.column, scope)


def show_line(spec: RuleSpec, scope: Scope) -> str:
    """A resolved rule as a line of a rules file."""
    line = f"{_title(spec.name or '', scope)}: "
    if spec.rows is not None:
        line += "rows " + json.dumps(spec.rows)
    else:
        line += spec.expression or " <=> ".join(spec.queries or ())
    if spec.label is not None:
        line += f" => {_title(spec.label, scope)}"
    notes = {"quality": spec.quality, "factor": spec.factor}
    given = [f"{key}={number_text(value)}" for key, value in notes.items() if value is not None]
    return f"{line} [{', '.join(given)}]" if given else line


def _negated(term: Node, scope: Scope) -> str:
    match term:
        case Among(column, values):
            return f"{_name(column, scope)} not in {_set(values)}"
        case Missing(column):
            return f"{_name(column, scope)} is not missing"
        case NotTrue(inner):
            return f"({show(inner, scope)}) is true"
        case Flag(column):
            return f"not {_name(column, scope)}"
    return f"not ({show(term, scope)})"


def _with_intervals(terms: Sequence[Node], scope: Scope) -> Iterator[str]:
    """Print the terms, joining a column's lower and upper bound into `1 < x <= 2`."""
    at = 0
    while at < len(terms):
        match terms[at : at + 2]:
            case [Compare(column, ">" | ">=" as op, float(low)), Compare(other, "<" | "<=") as high] if (
                column == other
            ):
                yield f"{_value(low)} {MIRRORED[op]} {show(high, scope)}"
                at += 2
            case _:
                yield _grouped(terms[at], scope)
                at += 1


def _grouped(node: Node, scope: Scope) -> str:
    return f"({show(node, scope)})" if isinstance(node, And | Or) else show(node, scope)


def _name(column: str, scope: Scope) -> str:
    plain = column.isidentifier() and survives_a_file(column) and column.casefold() not in KEYWORDS
    return column if plain and column not in scope.vocabulary.words else quote(column, "`")


def _title(text: str, scope: Scope) -> str:
    """A rule's name or label."""
    plain = _PLAIN_TITLE.fullmatch(text) and survives_a_file(text) and not _THEN.search(text)
    ending = f"{text.rpartition(' ')[2]}:"  # with the colon after it, it could begin a column's name
    return text if plain and ending not in scope.vocabulary.words and f"{text}:" not in scope else quote(text)


def _value(value: Value) -> str:
    return quote(value) if isinstance(value, str) else number_text(value)


def _set(values: Sequence[Value]) -> str:
    return "{" + ", ".join(map(_value, values)) + "}"


def _constant(word: str, scope: Scope) -> str:
    """`true` or `false`, in a mix of cases that no column has taken."""
    spellings = map("".join, product(*((letter, letter.upper()) for letter in word)))
    return next((spelt for spelt in spellings if spelt not in scope), word)
