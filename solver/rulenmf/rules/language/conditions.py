"""Conditions made from written values, each checked against the kind of column that it reads."""

from collections.abc import Iterable

import numpy as np

from rulenmf.errors import InputError, quoted
from rulenmf.rules.language.tree import (
    Among,
    Compare,
    CompareColumns,
    CompareShare,
    Flag,
    Node,
    Value,
    known,
    negation,
)
from rulenmf.rules.language.words import as_boolean, as_fraction, as_number, number_text
from rulenmf.rules.scope import Scope

BLANKS = frozenset(["", "nan", "na", "null", "none", "missing", "?"])


def compare(scope: Scope, column: str, op: str, written: str, *, bare: bool = True) -> Node:
    """`column op written`. A value in quotes (not `bare`) is matched to a text column letter for letter."""
    if op in ("==", "!="):
        equal = among(scope, column, [(written, bare)])
        return equal if op == "==" else negation(equal)
    if _takes_numbers(scope, column, bare):
        return Compare(column, op, _number(column, written))
    if not bare:
        return Compare(column, op, written)
    number = as_number(written)
    word = next((value for value in scope.categories(column).values if not _is_float(value)), None)
    if number is None or word is not None:
        remedy = (
            "To compare ISO dates, or in alphabetical order, put the value in quotes."
            if number is None
            else "To compare numbers, correct such cells, or list their text in the option `missing`."
        )
        raise InputError(
            f"Column {quoted(column)} holds text{'' if word is None else f', such as {quoted(word)}'}, so it "
            f"cannot be {op} {quoted(written)}. {remedy}"
        )
    return Compare(column, op, number)


def among(scope: Scope, column: str, written: Iterable[tuple[str, bool]]) -> Node:
    """The column has one of these values, each given with whether it was bare."""
    values: list[Value] = []
    for text, bare in written:
        if _takes_numbers(scope, column, bare):
            values.append(_number(column, text))
        else:
            values.extend(_spellings(scope, column, text) if bare else [text])
    distinct = tuple(dict.fromkeys(values))
    return Compare(column, "==", distinct[0]) if len(distinct) == 1 else Among(column, distinct)


def compare_columns(scope: Scope, column: str, op: str, other: str) -> Node:
    """`column op other`. Raises InputError if one holds text and the other numbers."""
    if scope.is_text(column) != scope.is_text(other) and all(
        known(one, scope).any() for one in (column, other)
    ):
        raise InputError(f"Cannot compare {quoted(column)} with {quoted(other)}: only one holds text.")
    return CompareColumns(column, op, other)


def compare_share(scope: Scope, column: str, op: str, written: str) -> Node:
    """`share(column) op written`. Raises InputError unless the column is one of the main table's numbers."""
    if scope.is_text(column) or scope.locate(column)[0] != 0:
        raise InputError(
            f"Column {quoted(column)} has no share of its row's total: only numeric columns of the table "
            "that is factorized have one."
        )
    fraction = as_fraction(written)
    if fraction is None or not 0 <= fraction <= 1:
        raise InputError(
            f"A share cannot be compared with {quoted(written)}. Write a percentage such as 2%, or a number "
            "from 0 to 1 such as 0.02."
        )
    return CompareShare(column, op, fraction)


def flag(scope: Scope, column: str) -> Node:
    """A column that stands alone as a condition. Raises InputError unless its values are true or false."""
    if (odd := non_boolean(scope, column)) is not None:
        raise InputError(
            f"Column {quoted(column)} cannot stand alone as a condition, because it holds {quoted(odd)} "
            "and not only true and false. Compare it with a value, using ==, < or >."
        )
    return Flag(column)


def non_boolean(scope: Scope, column: str) -> str | None:
    """A value of the column that is neither true nor false, if it has one."""
    if scope.is_text(column):
        return next((value for value in scope.categories(column).values if as_boolean(value) is None), None)
    numbers = scope.column(column)
    odd = numbers[(numbers != 0) & (numbers != 1) & ~np.isnan(numbers)]
    return number_text(odd[0]) if len(odd) else None


def _takes_numbers(scope: Scope, column: str, bare: bool) -> bool:
    """Whether values must be numbers. An empty column reads as numeric, but may really be text."""
    return not scope.is_text(column) and (bare or bool(known(column, scope).any()))


def _is_float(text: str) -> bool:
    return "−" not in text and as_number(text) is not None


def _number(column: str, written: str) -> float:
    number = as_number(written)
    if number is None and (truth := as_boolean(written)) is not None and len(written) > 1:
        return float(truth)
    if number is None:
        blank = written.casefold() in BLANKS
        raise InputError(
            f"Column {quoted(column)} holds numbers, and {quoted(written)} is not a finite number."
            + (" To find empty cells, write `is missing`." if blank else "")
        )
    return number


def _spellings(scope: Scope, column: str, written: str) -> list[str]:
    """The values of a text column that a bare word means: `1.0` finds "1", and `true` finds "yes"."""
    values = scope.categories(column).values
    if written.casefold() in ("true", "false", "0", "1") and non_boolean(scope, column) is None:
        return [value for value in values if as_boolean(value) == as_boolean(written)] or [written]
    if scope.holds(column, written):
        return [written]
    if (number := as_number(written)) is not None:
        forms = [number_text(number), repr(number)]
        return [form for form in forms if scope.holds(column, form)] or [written]
    if written.casefold() in ("true", "false"):
        return [value for value in values if value.casefold() == written.casefold()] or [written]
    return [written]
