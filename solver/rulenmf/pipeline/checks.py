"""Refusals of a k that the rules cannot fill, and a job's need for memory."""

from itertools import compress

import numpy as np

from rulenmf.core.arrays import Indices, Mask, Matrix
from rulenmf.core.rowsets import count_distinct, pack
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.options import FactorCount
from rulenmf.options.methods import MethodTraits
from rulenmf.rules import AppliedRules

FACTOR_ENTRY_BYTES = 16 * 8  # the optimizer's copies of each entry of F and G


def total(k: FactorCount) -> int:
    """The number of factors over all labels."""
    return sum(k.values()) if isinstance(k, dict) else k


def check_groups(groups: Indices, rules: AppliedRules, k: int) -> None:
    """Every factor that a rule names must exist, and every factor needs a rule that covers a row."""
    if groups[at := groups.argmax()] >= k:
        fault = f"its factor is {groups[at]}, but k is {k}, so factors run from 0 to {k - 1}."
        raise InputError(f"Rule {quoted(rules.specs[at].name)}: {fault}", field="rules", code="k_too_small")
    filled = np.bincount(groups[(groups >= 0) & (rules.supports > 0)], minlength=k) > 0
    if not filled[factor := filled.argmin()]:
        lack = "its rules cover no row" if factor in groups else "no rule names it"
        fault = f"Factor {factor} would have no description: {lack}. Give it a rule, or lower k ({k})."
        raise InputError(fault, field="k", code="k_too_large")


def count_usable(rules: AppliedRules, among: Mask | bool = True) -> int:
    """Rules that cover nothing are of no use, and rules with the same rows can fill only one factor."""
    return count_distinct(pack(rules.cover.T)[among & (rules.supports > 0)])


def check_usable_rules(k: int, rules: AppliedRules, label: str | None = None) -> None:
    """Each factor needs a usable rule of its own; with `label`, one that has that label."""
    among = np.array([label is None or spec.label == label for spec in rules.specs], dtype=np.bool_)
    covering = among & (rules.supports > 0)
    if k <= (usable := count_usable(rules, among)):
        return
    lost = {"no row": among.sum() - covering.sum(), "the same rows as another": covering.sum() - usable}
    why = " and ".join(f"{count} cover {rows}" for rows, count in lost.items() if count)
    fault = (
        f"k{'' if label is None else f' for the label {quoted(label)}'} is {k}, above the number of usable "
        f"rules, {usable}{f' (of {among.sum()}: {why})' if why else ''}. "
        "Each factor needs a rule of its own: lower k, or give more rules."
    )
    raise InputError(fault, field="k", code="k_too_large")


def labels_of(rules: AppliedRules) -> list[str]:
    """The labels of the rules that cover a row, sorted."""
    labels = compress(rules.grouping_labels, rules.supports)
    return sorted({label for label in labels if label is not None})


def check_k_covers_labels(k: int, rules: AppliedRules) -> None:
    """The grouping `rfa` never puts rules with different labels in one factor."""
    if k < len(labels := labels_of(rules)):
        fault = f"k is {k}, below the number of labels on the rules, {len(labels)} ({listed(labels)})."
        advice = (
            "Each label needs a factor of its own: raise k, remove the labels, or set `grouping` to kmeans."
        )
        raise InputError(f"{fault} {advice}", field="k", code="k_too_small")


def check_k_per_label(k: dict[str, int], rules: AppliedRules) -> None:
    """`k` and the rules must have the same labels, and each label enough rules."""
    if bare := [spec.name for spec in rules.specs if spec.label is None]:
        raise InputError.at("k", f"a number per label needs a label on every rule. Without: {listed(bare)}.")
    known = sorted({str(spec.label) for spec in rules.specs})
    for label, count in k.items():
        if label not in known:
            hint = suggestion(label, known) or f" The labels are {listed(known)}."
            raise InputError.at("k", f"no rule has the label {quoted(label)}.{hint}")
        check_usable_rules(count, rules, label)
    if missing := [label for label in labels_of(rules) if label not in k]:
        raise InputError.at("k", f"it gives no number for the rules labelled {listed(missing)}.")


def matrix_bytes(X: Matrix | StoredMatrix) -> int:
    """What X takes in memory, or would if it were read."""
    if isinstance(X, StoredMatrix):
        return (12 if X.is_sparse else 8) * X.n_entries()
    return int(X.nbytes if isinstance(X, np.ndarray) else 12 * X.nnz)


def estimate_memory(X: Matrix | StoredMatrix, k: int, n_rules: int, method: MethodTraits) -> int:
    """Bytes at the peak: the table, X and the fit's copies of it; the optimizer's copies of F and G; P."""
    matrix = matrix_bytes(X)
    dense = 8 * X.shape[0] * X.shape[1]
    held = dense if 2 * matrix >= dense else matrix  # the fit makes X dense if a third of its cells are not 0
    per_rule_and_row = 20 if method.reads_cost else 3
    factors = FACTOR_ENTRY_BYTES * sum(X.shape) * k
    return int(2 * matrix + 1.7 * held + factors + per_rule_and_row * X.shape[0] * n_rules)
