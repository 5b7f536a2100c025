"""Measures in plain words, and numbers as people read them."""

import re
from typing import NamedTuple

from rulenmf.options import FactorCount
from rulenmf.results.model import CHANCE_ERRORS, FACTOR_MEASURES, Factor

_STRONG_EVIDENCE = 0.8
_TOKENS = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|[()]| or """)


class Term(NamedTuple):
    """An entry of a glossary."""

    name: str
    meaning: str


MEASURES = {
    **{name: Term(measure.title, measure.meaning) for name, measure in FACTOR_MEASURES.items()},
    "representation_error": Term(
        "Representation error", "How far the factors are from reproducing the table. 0% is a perfect copy."
    ),
    "plain_representation_error": Term(
        "Error without rules",
        "The same, for factors that ignore rules. The gap is the price of describing them.",
    ),
    "description_error": Term(
        "Description error", "How far the members are from the rows that the rules describe. 0% is a match."
    ),
    "coverage": Term("Coverage", "The share of rows that meet at least one rule."),
    "sparseness": Term("Sparseness", "1 if each row rests on one factor, 0 if on all of them equally."),
    "adc": Term("ADC", "The correspondence of the method ind, less this setting's. Below 0, this one wins."),
    "stability": Term(
        "Stability", "How alike the factors are from one random start to the next, from 0 to 1."
    ),
    "held_out_error": Term(
        "Held-out error",
        "The error on cells hidden from a fit without rules. It rises again once k is too large.",
    ),
    "iterations": Term("Iterations", "The rounds of improvement that the fit took."),
}


def verdict(factor: Factor) -> Term | None:
    """What a factor's evidence amounts to; the name is a style."""
    if factor.evidence is None or factor.evidence_standard_error is None:
        return None
    if factor.evidence < 0.5 + CHANCE_ERRORS * factor.evidence_standard_error:
        return Term("bad", "no better than chance")
    if factor.evidence < _STRONG_EVIDENCE:
        return Term("fair", "better than chance")
    return Term("good", "strong")


def alternatives(description: str) -> list[str]:
    """The parts of a description between its outermost `or`s, to set each on its own line."""
    parts, start, depth = [], 0, 0
    for token in _TOKENS.finditer(description):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if token[0] == " or " and depth == 0:
            parts.append(description[start : token.start()])
            start = token.end()
    return [*parts, description[start:]]


def decimal(value: float | None, places: int = 2) -> str:
    """A dash stands for None."""
    return "–" if value is None else f"{value:z,.{places}f}"


def percent(share: float | None) -> str:
    """Never rounds some to none, or most to all."""
    if share is None:
        return "–"
    if 0 < share < 0.01:
        return "<0.01%" if share < 0.0001 else f"{100 * share:.1g}%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    """`1 row`, or `1,200 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def factor_count(k: FactorCount) -> str:
    """`6`, or a number for each label: `old: 2, young: 3`."""
    return ", ".join(f"{label}: {n}" for label, n in k.items()) if isinstance(k, dict) else str(k)
