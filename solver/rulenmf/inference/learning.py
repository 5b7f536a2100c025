"""A factor's learned rule, and the search for one on a table of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.progress import pulse
from rulenmf.inference.significance import MAX_ROWS, effective_rows
from rulenmf.results.verdict import FactorVerdict, Source
from rulenmf.rules.language.printer import show
from rulenmf.rules.language.tree import Node, rows_where
from rulenmf.rules.learning.search import LearnedRule, learn_rule, refine_rule
from rulenmf.rules.learning.variables import Predictor, Variable, binned
from rulenmf.rules.scope import Scope

MAX_CONDITIONS = 4
MIN_EXPLAINED = 0.05  # In a large table a rule can pass the test and yet say next to nothing.
SEARCH_BINS = 40

_REFINING_BINS, _REFINING_ROWS = 1_000, 50_000
_SHORTLIST = 30  # predictors searched for one factor


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorRule(FactorVerdict):
    """A factor's verdict, with its rule if it has one. The figures are over all rows.

    `rows` marks the rule's rows, and none if there is no rule. `explained` is the part of the variance of
    the factor's share that the rule accounts for.
    """

    rows: Mask
    learned: LearnedRule | None = None
    expression: str | None = None
    explained: float | None = None
    share_inside: float | None = None
    share_outside: float | None = None

    @property
    def tree(self) -> Node | None:
        """The rule, parsed."""
        return None if self.learned is None else self.learned.tree

    @classmethod
    def none(cls, n_rows: int) -> Self:
        """No rule, and no test."""
        return cls(rows=np.zeros(n_rows, bool))

    @classmethod
    def of(
        cls,
        rule: LearnedRule,
        scope: Scope,
        shares: Floats,
        factor: int,
        reads: Source,
        p_value: float | None,
    ) -> Self | None:
        """A rule that passed its test, or had none if `p_value` is None. None if it explains too little."""
        rows, used = rows_where(rule.tree, scope), shares.any(axis=1)
        own, inside = shares[used, factor], rows[used]
        if (part := explained(own, inside.astype(float))) < MIN_EXPLAINED:
            return None
        return cls(
            verdict="untested" if p_value is None else "supported",
            p_value=p_value,
            described_by=reads,
            rows=rows,
            learned=rule,
            expression=show(rule.tree, scope),
            explained=part,
            share_inside=float(own[inside].mean()),
            share_outside=float(own[~inside].mean()),
        )


def explained(shares: Floats, inside: Floats) -> float:
    """R², or 0 if the shares are lower inside."""
    shares, inside = shares - shares.mean(), inside - inside.mean()
    return float(max(shares @ inside, 0) ** 2 / max((shares @ shares) * (inside @ inside), 1e-300))


def shortlist(scores: Floats) -> Indices:
    """The positions of the highest scores, in rising order."""
    return np.sort(np.argsort(-scores, kind="stable")[:_SHORTLIST])


class RuleLearner:
    """Finds rules for the columns of `shares` on a sample of `rows`, and refines them on a larger one.

    `units` has a code for each of `rows`.
    """

    def __init__(
        self, scope: Scope, shares: Floats, rows: Indices, units: Indices, rng: np.random.Generator
    ) -> None:
        sample = np.sort(rng.permutation(len(rows))[:_REFINING_ROWS])
        self.scope, self.rows, self.units = scope, rows[sample], units[sample]
        self.shares = shares[self.rows]
        self.searched = slice(None, None, 1 + len(sample) // MAX_ROWS)
        self._variable = cache(
            partial(binned, scope=scope, rows=self.rows[self.searched], max_bins=SEARCH_BINS)
        )
        self._relevance = cache(lambda one: relevance(self._variable(one), self.shares[self.searched]))

    def search(self, factor: int, predictors: Sequence[Predictor], max_conditions: int) -> LearnedRule | None:
        """The best rule, if one is worth its price. The more alike a unit's rows, the less they count."""
        n_effective = effective_rows(self.shares[self.searched, factor], self.units[self.searched])
        rule = self._learn(factor, predictors, n_effective, max_conditions)
        return rule and self.refined(factor, rule)

    def single(self, factor: int, predictors: Sequence[Predictor]) -> LearnedRule | None:
        """The best single condition, with each row counted in full. It is for a test to judge it."""
        rule = self._learn(factor, predictors, len(self.rows[self.searched]), 1)
        return rule and self.refined(factor, rule, len(self.rows))

    def refined(self, factor: int, rule: LearnedRule, n_effective: float | None = None) -> LearnedRule | None:
        """With its thresholds and sets chosen again on all the rows, less any condition of no use there."""
        if not rule.terms:
            return None
        variables = [binned(one, self.scope, self.rows, _REFINING_BINS) for one in rule.terms]
        covers = [rows_where(condition, self.scope)[self.rows] for condition in rule.conditions]
        shares = self.shares[:, factor]
        return refine_rule(
            variables, covers, rule.is_or, shares, n_effective or effective_rows(shares, self.units)
        )

    def _learn(
        self, factor: int, predictors: Sequence[Predictor], n_effective: float, max_conditions: int
    ) -> LearnedRule | None:
        pulse()
        chosen = predictors
        if len(predictors) > _SHORTLIST:
            scores = np.array([self._relevance(one)[factor] for one in predictors])
            chosen = [predictors[at] for at in shortlist(scores)]
        return learn_rule(
            [self._variable(one) for one in chosen],
            self.shares[self.searched, factor],
            n_terms=len(predictors),
            n_effective=n_effective,
            max_conditions=max_conditions,
        )


def relevance(variable: Variable, shares: Floats) -> Floats:
    """For each factor, how far the means of the variable's bins differ, in standard deviations of chance."""
    codes, centred = variable.codes, shares - shares.mean(axis=0)
    if variable.is_ordered:  # a few wide bins, and one for the missing values
        codes = codes * 5 // max(variable.n_bins, 1)
    counts = np.bincount(codes)
    sums = np.array([np.bincount(codes, column) for column in centred.T])
    between = (sums**2 / np.maximum(counts, 1)).sum(axis=1) / np.maximum(centred.var(axis=0), 1e-300)
    freedom = max(int(np.count_nonzero(counts)) - 1, 1)
    return np.asarray((between - freedom) / np.sqrt(2 * freedom))
