"""Finds rules for people who have none. scikit-learn is loaded only once `mine_rules` is called."""

from collections.abc import Callable, Collection, Sequence

from rulenmf.errors import InputError
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import MineOptions
from rulenmf.rules.language.tree import all_of, rows_where
from rulenmf.rules.mining.request import build_request, check_mining
from rulenmf.rules.ruleset import AppliedRules, apply_rules
from rulenmf.rules.scope import Scope

__all__ = ["check_mining", "mine_rules"]

_AIMS = {
    "descriptive": "sets them apart from the rest",
    "supervised": "predicts a class of the target",
    "subgroups": "is richer in a class than chance would make it, which takes more than a few rows",
    "redescriptions": "has a match among the columns of the other side",
}


def mine_rules(
    options: MineOptions,
    scope: Scope,
    *,
    columns: Sequence[str],
    k: int | dict[str, int],
    seed: int,
    hidden: Collection[str] = (),
    limits: Limits = DEFAULT_LIMITS,
    check: Callable[[], None] | None = None,
) -> AppliedRules:
    """Rules for `k` factors, at least `k` of them where the data allow.

    They read the main table's `columns`, and the other tables' columns but for the `hidden`.
    `check` is called often, and may raise to cancel.
    """
    from rulenmf.rules.mining import descriptive, labelled, redescriptions

    miner = {
        "descriptive": descriptive.mine,
        "supervised": labelled.mine_supervised,
        "subgroups": labelled.mine_subgroups,
        "redescriptions": redescriptions.mine,
    }[options.kind]
    check_mining(options, scope, k)
    request = build_request(options, scope, columns, hidden, k, seed, check or (lambda: None))
    rules = miner(request)
    if options.min_support:  # the search saw only a sample of a large table
        rules = [one for one in rules if rows_where(all_of(one.queries), scope).sum() >= options.min_support]
    if not rules:
        raise InputError(
            f"Mining found no {options.kind} rules: no condition on {request.min_support:,} or more rows "
            f"{_AIMS[options.kind]}. Each of the k = {request.k} factors needs a rule, so a lower k will not "
            "help. Give your own rules, mine another kind, or leave out `rules` and use the method auto.",
            field="rules",
            code="no_rules",
        )
    mined = apply_rules(rules[: limits.max_rules], scope, limits)
    mined.warnings += request.warnings
    return mined
