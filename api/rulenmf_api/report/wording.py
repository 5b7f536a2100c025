"""Measures in plain words, and numbers as people read them."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from rulenmf.options import FactorCount
from rulenmf.results.model import CHANCE_ERRORS, FACTOR_MEASURES, Factor, Marker
from rulenmf.results.plain_words import STABLE

_STRONG_EVIDENCE = 0.8
_TOKENS = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|[()]| or """)


class Definition(NamedTuple):
    """An entry of a glossary."""

    name: str
    meaning: str


TERMS = {
    "share": Definition(
        "Share", "The part of a row's total that a factor supplies. A row's shares add up to 100%."
    ),
    "marker": Definition(
        "Marker",
        "A column that is higher in this factor than in the others together. “Times higher” says by how "
        "much, and is lowered for a noisy or faint column.",
    ),
    "verdict": Definition(
        "Verdict",
        "“Supported” means that the rule passed a test that allows for the search that found it: by "
        "permutation for a rule on covariates, and on held-out rows for one on the table's own columns. The "
        "verdict judges the rule, not the factor.",
    ),
    "q_value": Definition(
        "q", "A p value corrected for all the associations that were tried. Up to 0.05 is called clear."
    ),
    "weight": Definition("Weight", "A column's part of the factor. Columns with large values weigh most."),
    "specificity": Definition("Specificity", "How much of a column, over all rows, comes from this factor."),
}
FACTOR_TERMS = {name: Definition(measure.title, measure.meaning) for name, measure in FACTOR_MEASURES.items()}
# Of the whole fit, and of a study's settings.
MEASURES = FACTOR_TERMS | {
    "representation_error": Definition(
        "Representation error", "How far the factors are from reproducing the table. 0% is a perfect copy."
    ),
    "plain_representation_error": Definition(
        "Error without rules",
        "The same, for factors that ignore rules. The gap is the price of describing them.",
    ),
    "description_error": Definition(
        "Description error", "How far the members are from the rows that the rules describe. 0% is a match."
    ),
    "coverage": Definition("Coverage", "The share of rows that meet at least one rule."),
    "sparseness": Definition(
        "Sparseness", "1 if each row has just one factor, 0 if it has all of them equally."
    ),
    "adc": Definition(
        "ADC", "The correspondence of the method ind, less this setting's. Below 0, this one wins."
    ),
    "stability": Definition("Stability", "How alike the factors are when the fit is repeated, from 0 to 1."),
    "held_out_error": Definition(
        "Held-out error",
        "The error on cells hidden from a fit without rules. It rises again once k is too large.",
    ),
    "iterations": Definition("Iterations", "The rounds of improvement that the fit took."),
}


def evidence_in_words(factor: Factor) -> Definition | None:
    """What a factor's evidence amounts to, unless a verdict says it better. The name is a CSS class."""
    if factor.evidence is None or factor.evidence_standard_error is None or factor.verdict != "untested":
        return None
    if factor.evidence < 0.5 + CHANCE_ERRORS * factor.evidence_standard_error:
        return Definition("bad", "no better than chance")
    if factor.evidence < _STRONG_EVIDENCE:
        return Definition("fair", "better than chance")
    return Definition("good", "strong")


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


def stability(value: float | None) -> str:
    """An unstable factor's is never rounded up to the limit."""
    return decimal(value if value is None or value >= STABLE else min(value, STABLE - 0.01))


def amount(value: float) -> str:
    """Whole, unless it is small."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:.2g}"


def file_stem(name: str) -> str:
    """`shares by Age (years)` becomes `shares-by-Age-years`."""
    return re.sub(r"\W+", "-", name)[:80].strip("-")


def marker_names(markers: Iterable[Marker]) -> list[str]:
    """Their symbols, where the file gave any."""
    return [marker.symbol or marker.name for marker in markers]


def first_names(names: Sequence[str], width: int = 50) -> Sequence[str]:
    """As many as fit in `width` characters, and at least one."""
    return names[: max(1, sum(end <= width for end in accumulate(len(name) + 2 for name in names)))]


def factor_count(k: FactorCount) -> str:
    """`6`, or a number for each label: `old: 2, young: 3`."""
    return ", ".join(f"{label}: {n}" for label, n in k.items()) if isinstance(k, dict) else str(k)
