"""Tests of text that are well formed, yet probably cover other rows than their author meant."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache

from rulenmf.errors import listed, quoted, suggestion
from rulenmf.rules.language.tree import Among, Compare, Node, walk
from rulenmf.rules.scope import Scope

_MAX_WARNINGS = 5
_ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([T ].*)?)?)?")
_NUMERAL = re.compile(r"[-<>≤≥]?\d")


def lint_rules(names: Sequence[str], trees: Sequence[Node | None], scope: Scope) -> list[str]:
    """Warnings for the first few suspicious comparisons of text."""

    @cache
    def spellings(column: str) -> dict[str, list[str]]:
        return by_case(scope.categories(column).values)

    @cache
    def warning_for(column: str, values: tuple[str, ...], ordered: bool) -> str | None:
        if not scope.is_text(column):
            return None
        if ordered:
            return _misordered(column, values[0], scope)
        for value in values:
            if not scope.holds(column, value):  # this would pass unseen, above all after `!=`
                never = f"tests for {quoted(value)}, which column {quoted(column)} never holds."
                return never + suggestion(value, scope.categories(column).values)
            if others := [one for one in spellings(column)[value.casefold()] if one not in values]:
                return (
                    f"tests for {quoted(value)}, but column {quoted(column)} also holds {listed(others)}, "
                    "which counts as another value."
                )
        return None

    found: dict[str, str] = {}
    for name, tree in zip(names, trees, strict=True):
        for test in _text_tests(tree):
            if len(found) < _MAX_WARNINGS and (text := warning_for(*test)):
                found.setdefault(text, name)
    return [f"Rule {quoted(name)} {text}" for text, name in found.items()]


def by_case(values: Sequence[str]) -> dict[str, list[str]]:
    """The values, gathered under their case-folded form."""
    gathered = defaultdict(list)
    for value in values:
        gathered[value.casefold()].append(value)
    return gathered


def _text_tests(tree: Node | None) -> Iterator[tuple[str, tuple[str, ...], bool]]:
    """Each test's column and values, and whether it goes by their order."""
    for test, _ in () if tree is None else walk(tree):
        match test:
            case Compare(column, op, str(value)):
                yield column, (value,), op not in ("==", "!=")
            case Among(column, values):
                yield column, tuple(value for value in values if isinstance(value, str)), False


def _misordered(column: str, value: str, scope: Scope) -> str | None:
    """Describe why these values would sort wrongly as text, if they are numbers or non-ISO dates."""
    texts = [*scope.categories(column).values, value]
    numerals = list(filter(_NUMERAL.match, texts))
    codes = all(text.isdigit() and len(text) == len(value) for text in numerals)
    if codes or all(map(_ISO_DATE.fullmatch, numerals)):
        return None
    return (
        f"compares column {quoted(column)}, which holds text such as {quoted(texts[0])}, with "
        f"{quoted(value)} in alphabetical order, not by size or date. Write dates like 2024-01-31 in both "
        "the table and the rule, and write numbers without any words."
    )
