"""Measures in plain words, and numbers as people read them."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from rulenmf.options import FactorCount
from rulenmf.results.model import CHANCE_ERRORS, FACTOR_MEASURES, Factor, Marker

_STRONG_EVIDENCE = 0.8
_TOKENS = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|[()]| or """)


class Term(NamedTuple):
    """An entry of a glossary."""

    name: str
    meaning: str


TERMS = {
    "share": Term(
        "Share", "The part of a row's total that a factor supplies. A row's shares add up to 100%."
    ),
    "marker": Term(
        "Marker",
        "A column that is higher in this factor than in any other. “Times higher” compares it with the next "
        "highest factor, and is lowered for a noisy column.",
    ),
    "verdict": Term(
        "Verdict",
        "“Supported” means that the rule also holds on held-out data, which were not used to choose it. The "
        "verdict judges the rule, not the factor.",
    ),
    "weight": Term("Weight", "A column's part of the factor. Columns with large values weigh most."),
    "specificity": Term("Specificity", "How much of a column, over all rows, comes from this factor."),
}
FACTOR_TERMS = {name: Term(measure.title, measure.meaning) for name, measure in FACTOR_MEASURES.items()}
# Of the whole fit, and of a study's settings.
MEASURES = FACTOR_TERMS | {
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
    "sparseness": Term("Sparseness", "1 if each row has just one factor, 0 if it has all of them equally."),
    "adc": Term("ADC", "The correspondence of the method ind, less this setting's. Below 0, this one wins."),
    "stability": Term("Stability", "How alike the factors are when the fit is repeated, from 0 to 1."),
    "held_out_error": Term(
        "Held-out error",
        "The error on cells hidden from a fit without rules. It rises again once k is too large.",
    ),
    "iterations": Term("Iterations", "The rounds of improvement that the fit took."),
}


def evidence_in_words(factor: Factor) -> Term | None:
    """What a factor's evidence amounts to, unless a verdict says it better. The name is a CSS class."""
    if factor.evidence is None or factor.evidence_standard_error is None or factor.verdict != "untested":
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


def marker_names(markers: Iterable[Marker]) -> list[str]:
    """Their symbols, where the file gave any."""
    return [marker.symbol or marker.name for marker in markers]


def first_names(names: Sequence[str], width: int = 50) -> Sequence[str]:
    """As many as fit in `width` characters, and at least one."""
    return names[: max(1, sum(end <= width for end in accumulate(len(name) + 2 for name in names)))]


def factor_count(k: FactorCount) -> str:
    """`6`, or a number for each label: `old: 2, young: 3`."""
    return ", ".join(f"{label}: {n}" for label, n in k.items()) if isinstance(k, dict) else str(k)
