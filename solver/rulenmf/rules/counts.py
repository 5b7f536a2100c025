"""Compares the counts that a file states with ours, and looks for the cause where they differ."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.errors import quoted
from rulenmf.rules.formats.rule_file import RuleFile
from rulenmf.rules.language.tree import And, Compare, Node, Not, NotTrue, Or, known, rows_where, walk
from rulenmf.rules.language.words import number_text
from rulenmf.rules.ruleset import AppliedRules
from rulenmf.rules.scope import Scope

_EXAMPLES = 3


def count_warnings(file: RuleFile, rules: AppliedRules) -> list[str]:
    """Warn where the supports of `rules`, imported without `ordered`, differ from the file's counts."""
    stated = [rule.count for rule in file.rules]
    if rules.reads_shares:  # their rows are settled only by a job, which knows X's columns
        return []
    if all(count is None for count in stated):
        return _rounding_risk(rules) if file.rounds else []
    ours = _counts(rules.cover, rules.cover, file.first_match)
    off = [at for at, count in enumerate(stated) if count is not None and abs(count - ours[at]) > 0.005]
    if not off:
        return []
    examples = "; ".join(
        f"{quoted(rules.specs[at].name)}: {ours[at]:,} here, {round(stated[at] or 0, 2):,.12g} in the file"
        for at in off[:_EXAMPLES]
    )
    return [
        f"{len(off):,} of {len(stated):,} rules cover a different number of rows than the file says "
        f"({examples}). The likely cause is {_cause(file, rules, off)}."
    ]


def _counts(cover: Mask, earlier: Mask, first_match: bool) -> list[int]:
    """Each rule's support. In a decision list, rows that a prior rule covers in `earlier` do not count."""
    if first_match:
        cover = cover.copy()
        cover[:, 1:] &= ~np.logical_or.accumulate(earlier, axis=1)[:, :-1]
    return [int(count) for count in np.count_nonzero(cover, axis=0)]


def _cause(file: RuleFile, rules: AppliedRules, off: list[int]) -> str:
    scope, stated = rules.scope, [rule.count or 0 for rule in file.rules]
    if file.n_rows is not None and abs(file.n_rows - scope.n_rows) > 0.5 + 0.005 * len(stated):
        return (
            f"that the tool counted {round(file.n_rows):,} rows and this table has {scope.n_rows:,}: "
            "it may have used only a part of the rows, row weights, or another table"
        )
    fractional = any(count % 1 for count in stated)
    trees = [tree for tree in rules.trees if tree is not None]
    if (decimals := _decimals(trees)) is not None and len(trees) == len(stated) and not fractional:
        few, many = (_nudged_cover(trees, sign * 0.5 * 10.0**-decimals, scope) for sign in (-1, 1))
        least, most = _counts(few, many, file.first_match), _counts(many, few, file.first_match)
        if all(least[at] <= stated[at] <= most[at] for at in off):
            return f"rounding: the tool rounded its thresholds to {decimals} decimals"
    if incomplete := next((name for name in rules.columns if not known(name, scope).all()), None):
        return (
            f"missing values, as in {quoted(incomplete)}: the tool divides such rows among its rules, but "
            "here a row with a missing value does not meet the condition"
        )
    if fractional:
        return "that the tool weighted its rows"
    return "that the tool read other values or other columns than these; rounding alone would not explain it"


def _rounding_risk(rules: AppliedRules) -> list[str]:
    """With no count to check, say so if rounded thresholds could have moved rows."""
    trees = [tree for tree in rules.trees if tree is not None]
    if (decimals := _decimals(trees)) is None or decimals > 2:
        return []
    near = np.zeros(rules.scope.n_rows, bool)
    for column, threshold in _thresholds(trees):
        if not rules.scope.is_text(column):
            distances = np.abs(rules.scope.column(column) - threshold)
            near |= (distances > 0) & (distances <= 0.005)
    warning = (
        f"The tool that wrote the file rounds its thresholds. {near.sum():,} rows lie so near a threshold "
        "that they may now fall under another rule. Export the rules again with more decimals."
    )
    return [warning] if near.any() else []


def _thresholds(trees: Sequence[Node]) -> set[tuple[str, float]]:
    tests = (test for tree in trees for test, _ in walk(tree) if isinstance(test, Compare))
    return {
        (test.column, test.value) for test in tests if test.op[0] in "<>" and isinstance(test.value, float)
    }


def _decimals(trees: Sequence[Node]) -> int | None:
    exponents = (Decimal(number_text(threshold)).as_tuple().exponent for _, threshold in _thresholds(trees))
    return max((max(0, -int(exponent)) for exponent in exponents), default=None)


def _nudged_cover(trees: Sequence[Node], slack: float, scope: Scope) -> Mask:
    return np.column_stack([rows_where(_nudged(tree, 1.001 * slack), scope) for tree in trees])


def _nudged(node: Node, slack: float) -> Node:
    """The rule with each threshold loosened by `slack`, or tightened if that is negative."""
    match node:
        case Compare(_, op, float(value)) if op[0] in "<>":
            return replace(node, value=value + (slack if op[0] == "<" else -slack))
        case And(terms) | Or(terms):
            return replace(node, terms=tuple(_nudged(term, slack) for term in terms))
        case Not(term) | NotTrue(term):
            return replace(node, term=_nudged(term, -slack))
    return node
