"""A rule for each factor: chosen on some rows, tested on the others, and then refined on all of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.inference.absence import reflects_absence
from rulenmf.inference.covariates import usable_terms
from rulenmf.inference.held_out import Claim, HeldOutTest, RuleData
from rulenmf.inference.significance import (
    LEVEL,
    MAX_ROWS,
    RankTestResult,
    can_pass,
    effective_rows,
    split_rows,
)
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.model import FactorModel, Observations
from rulenmf.results.verdict import FactorVerdict, Source
from rulenmf.rules.language.printer import show
from rulenmf.rules.language.tree import Node, rows_where
from rulenmf.rules.learning.search import LearnedRule, learn_rule, refine_rule
from rulenmf.rules.learning.variables import Predictor, Variable, binned
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.ruleset import RuleSet, apply_rules
from rulenmf.rules.scope import Scope

MAX_CONDITIONS = 4
MIN_EXPLAINED = 0.05  # In a large table a rule can pass the test and yet say next to nothing.

_SEARCH_BINS, _REFINING_BINS = 40, 1_000
_REFINING_ROWS = 50_000
_SHORTLIST = 30  # terms searched for one factor


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorRule(FactorVerdict):
    """A factor's verdict, with its rule if it has one. The figures are over all rows.

    `rows` marks the rule's rows, and none if there is no rule. `explained` is the part of the variance of
    the factor's share that the rule accounts for.
    """

    rows: Mask
    tree: Node | None = None
    expression: str | None = None
    explained: float | None = None
    share_inside: float | None = None
    share_outside: float | None = None


def describe_factors(
    shares: Floats,
    X: Matrix,
    columns: Sequence[str],
    scope: Scope,
    covariates: Sequence[str],
    units: Indices | None,
    model: FactorModel,
    *,
    depth_free: bool,
    seed: int,
    on_progress: OnProgress | None = None,
) -> list[FactorRule]:
    """A tested rule for each column of `shares` (m × k): on `covariates` if one holds, or else on X.

    The covariates must have had no part in the fit. `units` gives rows that belong together one code. With
    `depth_free`, a row's total says only how deeply it was measured, and rules on X read shares of it.
    `model` is refitted at most once. A factor for which no rule passes is `unsupported` and has no rule.
    In a table too small for any rule to pass, rules are chosen on all rows and are `untested`.
    """
    n_rows, k = shares.shape
    described = [FactorRule(rows=np.zeros(n_rows, bool))] * k
    rows = np.flatnonzero(shares.sum(axis=1) > 0)
    if k == 1 or not len(rows):
        return described
    units = np.arange(n_rows) if units is None else units
    data = RuleData(X, columns, scope, units, scope.row_totals if depth_free else None)
    learner = _Learner(
        data, shares, rows, usable_terms(scope, covariates, units, data.depth), seed, on_progress
    )
    for factor, found in learner.from_covariates():
        described[factor] = found
    if rest := [factor for factor in range(k) if described[factor].tree is None]:
        for factor, found in learner.from_matrix(rest, model):
            earlier = described[factor]
            if found.tree is not None or (found.p_value or 1) <= (earlier.p_value or 1):
                described[factor] = found
    absent = reflects_absence(shares[rows], np.column_stack([one.rows[rows] for one in described]))
    return [replace(one, reflects_absence=bool(flag)) for one, flag in zip(described, absent, strict=True)]


def as_rule_set(
    described: Sequence[FactorRule], scope: Scope, limits: Limits = DEFAULT_LIMITS
) -> tuple[RuleSet, Indices]:
    """The rules of the factors that have one, and each rule's factor. Quality is the variance explained."""
    factors = [at for at, one in enumerate(described) if one.tree is not None]
    rules = [
        ParsedRule((one.tree,), name=f"factor_{at}", quality=round(one.explained or 0, 3))
        for at, one in enumerate(described)
        if one.tree is not None
    ]
    return apply_rules(rules, scope, limits), np.array(factors, np.intp)


class _Learner:
    def __init__(
        self,
        data: RuleData,
        shares: Floats,
        rows: Indices,
        terms: list[Predictor],
        seed: int,
        on_progress: OnProgress | None,
    ) -> None:
        self.data, self.shares, self.rows, self.terms = data, shares, rows, terms
        self.seed, self.rng, self.on_progress = seed, np.random.default_rng(seed), on_progress
        self.sample = np.sort(self.rng.permutation(rows)[:_REFINING_ROWS])
        self.n_tests = shares.shape[1] * (2 if terms else 1)
        self.testable = can_pass(len(np.unique(data.units[rows])), self.n_tests)

    def from_covariates(self) -> Iterator[tuple[int, FactorRule]]:
        """The fit never saw the covariates, so its own shares can serve to test rules on them."""
        if not self.terms:
            return
        train, test = split_rows(self.rows, self.data.units, self.rng, self.shares.argmax(axis=1))
        train = train if self.testable else self._some_rows()
        variable = partial(binned, scope=self.data.scope, rows=train, max_bins=_SEARCH_BINS)
        relevance = np.zeros((len(self.terms), self.shares.shape[1]))
        if len(self.terms) > _SHORTLIST:
            centred = self.shares[train] - self.shares[train].mean(axis=0)
            relevance = np.array([_relevance(variable(term), centred) for term in self.terms])
        cached = cache(variable)
        for factor, shares in enumerate(self.shares.T):
            variables = [cached(self.terms[at]) for at in _best(relevance[:, factor])]
            rule = self._learn(variables, shares[train], train, len(self.terms), MAX_CONDITIONS)
            outcome = None
            if rule is not None and self.testable:
                inside = rows_where(rule.tree, self.data.scope)[test]
                outcome = self.data.rank_test(shares[test], inside, test, self.rng)
            yield factor, self._judged(factor, rule, outcome, "covariates")

    def from_matrix(self, factors: list[int], model: FactorModel) -> Iterator[tuple[int, FactorRule]]:
        """Factors fitted to all rows have seen the test rows' chance patterns, so these are fitted afresh."""
        outcomes: dict[int, RankTestResult | None] = {}
        if self.testable:
            split = split_rows(self.rows, self.data.units, self.rng)
            again = model.refit(Observations(self.data.X[split.train]), self.seed + 1, self.on_progress)
            held_out = HeldOutTest(self.data, split, again, self.rng)
            rules = self._matrix_rules(factors, split.train, held_out.training_shares, held_out.profile[0])
            trees = {factor: rule.tree for factor, rule in rules.items() if rule is not None}
            claims = [
                Claim(factor, rows_where(tree, self.data.scope), tree) for factor, tree in trees.items()
            ]
            outcomes = dict(zip(trees, held_out.test(claims), strict=True))
        else:
            rows = self._some_rows()
            correlations, _ = self.data.profile(rows, self.shares[rows])
            rules = self._matrix_rules(factors, rows, self.shares[rows], correlations)
        for factor, rule in rules.items():
            yield factor, self._judged(factor, rule, outcomes.get(factor), "matrix")

    def _some_rows(self) -> Indices:
        return self.sample[:: 1 + len(self.sample) // MAX_ROWS]

    def _matrix_rules(
        self, factors: list[int], rows: Indices, shares: Floats, correlations: Floats
    ) -> dict[int, LearnedRule | None]:
        columns, scope, has_depth = self.data.columns, self.data.scope, self.data.depth is not None
        most = min(MAX_CONDITIONS, max(1, len(columns) // 4))  # the test needs the other columns
        rules = {}
        for factor in factors:
            best = _best(correlations[:, factor] if has_depth else np.abs(correlations[:, factor]))
            terms = [
                Predictor(scope.readable(columns[at]), "share" if has_depth else "number") for at in best
            ]
            variables = [binned(term, scope, rows, _SEARCH_BINS) for term in terms]
            rules[factor] = self._learn(variables, shares[:, factor], rows, len(columns), most)
        return rules

    def _learn(
        self, variables: list[Variable], shares: Floats, rows: Indices, n_terms: int, most: int
    ) -> LearnedRule | None:
        if self.on_progress:
            self.on_progress(Progress("learning rules"))
        n_effective = effective_rows(shares, self.data.units[rows])
        return learn_rule(variables, shares, n_terms=n_terms, n_effective=n_effective, max_conditions=most)

    def _judged(
        self, factor: int, rule: LearnedRule | None, outcome: RankTestResult | None, reads: Source
    ) -> FactorRule:
        """Only a rule that passed, or that no test could reach, is refined and kept."""
        p_value = None if outcome is None else min(1.0, outcome.p_value * self.n_tests)
        nothing = FactorRule(rows=np.zeros(len(self.shares), bool))
        if self.testable:
            failed = p_value is not None and p_value > LEVEL
            nothing = replace(nothing, verdict="unsupported", p_value=p_value if failed else 1.0)
        if rule is None or (p_value or 0) > LEVEL or (tree := self._refined(factor, rule)) is None:
            return nothing
        rows = rows_where(tree, self.data.scope)
        shares, inside = self.shares[self.rows, factor], rows[self.rows]
        if inside.all() or not inside.any():
            return nothing
        high, low = shares[inside].mean(), shares[~inside].mean()
        explained = inside.var() * (high - low) ** 2 / shares.var()
        if explained < MIN_EXPLAINED:
            return nothing
        return FactorRule(
            verdict="untested" if p_value is None else "supported",
            p_value=p_value,
            described_by=reads,
            rows=rows,
            tree=tree,
            expression=show(tree, self.data.scope),
            explained=float(explained),
            share_inside=float(high),
            share_outside=float(low),
        )

    def _refined(self, factor: int, rule: LearnedRule) -> Node | None:
        scope, rows = self.data.scope, self.sample
        variables = [binned(term, scope, rows, _REFINING_BINS) for term in rule.terms]
        covers = [rows_where(condition, scope)[rows] for condition in rule.conditions]
        shares = self.shares[rows, factor]
        refined = refine_rule(
            variables, covers, rule.is_or, shares, effective_rows(shares, self.data.units[rows])
        )
        return None if refined is None else refined.tree


def _best(scores: Floats) -> Indices:
    return np.sort(np.argsort(-scores, kind="stable")[:_SHORTLIST])


def _relevance(variable: Variable, centred: Floats) -> Floats:
    """For each factor, how far the means of the variable's bins differ, in standard deviations of chance."""
    codes = variable.codes
    if variable.is_ordered:  # a few wide bins, and one for the missing values
        codes = codes * 5 // max(variable.n_bins, 1)
    counts = np.bincount(codes)
    sums = np.array([np.bincount(codes, shares) for shares in centred.T])
    between = (sums**2 / np.maximum(counts, 1)).sum(axis=1) / np.maximum(centred.var(axis=0), 1e-300)
    freedom = max(int(np.count_nonzero(counts)) - 1, 1)
    return np.asarray((between - freedom) / np.sqrt(2 * freedom))
