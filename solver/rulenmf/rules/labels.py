"""Label columns as rules."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Indices
from rulenmf.errors import InputError, quoted
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.rules.language.conditions import non_boolean
from rulenmf.rules.language.tree import Compare, Flag
from rulenmf.rules.language.words import number_text
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.ruleset import AppliedRules, apply_rules, check_size
from rulenmf.rules.scope import Scope


def label_rules(
    columns: Sequence[str], scope: Scope, limits: Limits = DEFAULT_LIMITS, *, both_values: bool = False
) -> AppliedRules:
    """One rule for each Boolean column, labelled with its name, and one for each value of any other column.

    With `both_values`, a Boolean column is treated as any other.

    A value is its rule's label, or `column=value` if there are several columns. The labels play no part in
    grouping unless the caller sets `group_by_label`. Raises InputError for a column of fractions.
    """
    rules: list[ParsedRule] = []
    for column in dict.fromkeys(columns):
        if not both_values and non_boolean(scope, column) is None:
            rules.append(ParsedRule((Flag(column),), name=column, label=column))
            continue
        values, _ = classes_of(column, scope)
        if not scope.is_text(column) and any(not float(value).is_integer() for value in values):
            raise InputError(
                f"Column {quoted(column)} holds fractions, so its values cannot be labels. Write rules "
                "with thresholds for it, or mine rules with it as the target.",
                field="rules.labels",
            )
        check_size(len(rules) + len(values), scope, limits)
        for value in values:
            test = Compare(column, "==", value if scope.is_text(column) else float(value))
            name = f"{column}={value}"
            rules.append(ParsedRule((test,), name=name, label=value if len(set(columns)) == 1 else name))
    return replace(apply_rules(rules, scope, limits), group_by_label=False)


def classes_of(column: str, scope: Scope) -> tuple[list[str], Indices]:
    """A column's distinct values as labels, and each row's position among them (-1 if missing)."""
    if scope.is_text(column):
        return scope.categories(column)
    numbers = scope.column(column)
    values = np.unique(numbers[~np.isnan(numbers)])
    return list(map(number_text, values)), np.where(np.isnan(numbers), -1, np.searchsorted(values, numbers))
