"""A tested rule for each factor: on the covariates if one holds, and else on the matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.progress import OnProgress, Progress, pulse
from rulenmf.inference.absence import reflects_absence
from rulenmf.inference.alternatives import Alternatives
from rulenmf.inference.covariate_rules import CovariateRules
from rulenmf.inference.covariates import Covariates
from rulenmf.inference.held_out import Claim, HeldOutTest, RuleData
from rulenmf.inference.learning import MAX_CONDITIONS, SEARCH_BINS, FactorRule, RuleLearner, shortlist
from rulenmf.inference.significance import LEVEL, MAX_ROWS, RankTestResult, effective_rows
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.model import FactorModel, Observations
from rulenmf.rules.language.tree import rows_where
from rulenmf.rules.learning.search import LearnedRule, learn_rule
from rulenmf.rules.learning.variables import Predictor, binned
from rulenmf.rules.rule import ParsedRule
from rulenmf.rules.ruleset import AppliedRules, apply_rules
from rulenmf.rules.scope import Scope


def describe_factors(
    shares: Floats,
    data: RuleData,
    covariates: Covariates,
    model: FactorModel,
    seed: int,
    on_progress: OnProgress | None = None,
) -> list[FactorRule]:
    """A rule and a verdict for each column of `shares` (m × k). The fit must not have seen the covariates.

    `model` is refitted at most once. A factor for which no rule passes is `unsupported` and has no rule.
    A rule that the design is too small to test is `untested`.
    """
    n_rows, k = shares.shape
    described = [FactorRule.none(n_rows)] * k
    rows = data.usable_rows(shares.sum(axis=1) > 0)
    if k == 1 or not len(rows):
        return described
    if on_progress:
        on_progress(Progress("learning rules"))
    rng = np.random.default_rng(seed)
    if predictors := covariates.for_rules(data.design.depth):
        described = list(
            map(CovariateRules(shares, rows, data.scope, predictors, data.design, rng).describe, range(k))
        )
    # An untested rule that leaves most of its factor unexplained may give way to a tested one.
    rest = [
        at for at, one in enumerate(described) if one.verdict != "supported" and (one.explained or 0) < 0.5
    ]
    if rest:
        for factor, found in _MatrixRules(data, shares, rows, rng).of(rest, model, seed, on_progress):
            described[factor] = _better(described[factor], found)
    others = Alternatives(data.scope, covariates.predictors, data.design)
    absent = reflects_absence(shares[rows], np.column_stack([one.rows[rows] for one in described]))
    for factor, one in enumerate(described):
        is_on_covariates = one.learned is not None and one.described_by == "covariates"
        alternatives = others.of(one.learned, shares, factor) if one.learned and is_on_covariates else []
        described[factor] = replace(one, reflects_absence=bool(absent[factor]), alternatives=alternatives)
    return described


def as_rule_set(
    described: Sequence[FactorRule], scope: Scope, limits: Limits = DEFAULT_LIMITS
) -> tuple[AppliedRules, Indices]:
    """The rules of the factors that have one, and each rule's factor. Quality is the variance explained."""
    factors = [at for at, one in enumerate(described) if one.tree is not None]
    rules = [
        ParsedRule((one.tree,), name=f"factor_{at}", quality=round(one.explained or 0, 3))
        for at, one in enumerate(described)
        if one.tree is not None
    ]
    return apply_rules(rules, scope, limits), np.array(factors, np.intp)


def _better(on_covariates: FactorRule, on_matrix: FactorRule) -> FactorRule:
    if on_covariates.learned is not None:
        far_better = on_matrix.verdict == "supported" and (on_matrix.explained or 0) > 3 * (
            on_covariates.explained or 0
        )
        return on_matrix if far_better else on_covariates
    if on_matrix.learned is not None:
        return on_matrix
    return min(on_matrix, on_covariates, key=lambda one: one.p_value or 2)


@dataclass(frozen=True, eq=False)
class _MatrixRules:
    """Factors fitted to all rows have seen every row's chance patterns, so these rules are tested on held-out
    rows, against factors fitted afresh to the others."""

    data: RuleData
    shares: Floats
    rows: Indices
    rng: np.random.Generator

    def of(
        self, factors: list[int], model: FactorModel, seed: int, on_progress: OnProgress | None
    ) -> Iterator[tuple[int, FactorRule]]:
        k = self.shares.shape[1]
        tested = self.data.for_held_out_test(self.rows, k)
        outcomes: dict[int, RankTestResult | None] = {}
        if tested is None:
            data, rows = self.data, self.rows[:: 1 + len(self.rows) // MAX_ROWS]
            rules = self._learned(
                data, factors, rows, self.shares[rows], data.profile(rows, self.shares[rows])[0]
            )
        else:
            data, split = tested, tested.split(self.rows, self.rng)
            again = model.refit(Observations(data.X[split.train]), seed + 1, on_progress)
            test = HeldOutTest(data, split, again, self.rng)
            rules = self._learned(data, factors, split.train, test.training_shares, test.profile[0])
            claims = [Claim(at, rows_where(rule.tree, data.scope), rule.tree) for at, rule in rules.items()]
            outcomes = dict(zip(rules, test.test(claims), strict=True))
        learner = RuleLearner(data.scope, self.shares, self.rows, data.design.units[self.rows], self.rng)
        for factor in factors:
            p_value = None if (outcome := outcomes.get(factor)) is None else min(1.0, outcome.p_value * k)
            passed = (p_value or 0) <= LEVEL
            rule = learner.refined(factor, rules[factor]) if passed and factor in rules else None
            found = rule and FactorRule.of(rule, data.scope, self.shares, factor, "matrix", p_value)
            nothing = FactorRule.none(len(self.shares))
            if tested is not None:
                nothing = replace(nothing, verdict="unsupported", p_value=1.0 if passed else p_value)
            yield factor, found or nothing

    @staticmethod
    def _learned(
        data: RuleData, factors: list[int], rows: Indices, shares: Floats, correlations: Floats
    ) -> dict[int, LearnedRule]:
        columns, scope, has_depth = data.columns, data.scope, data.design.depth is not None
        most = min(MAX_CONDITIONS, max(1, len(columns) // 4))  # the test needs the other columns
        rules = {}
        for factor in factors:
            pulse()
            best = shortlist(correlations[:, factor] if has_depth else np.abs(correlations[:, factor]))
            read = [Predictor(scope.readable(columns[at]), "share" if has_depth else "number") for at in best]
            rules[factor] = learn_rule(
                [binned(one, scope, rows, SEARCH_BINS) for one in read],
                shares[:, factor],
                n_terms=len(columns),
                n_effective=effective_rows(shares[:, factor], data.design.units[rows]),
                max_conditions=most,
            )
        return {factor: rule for factor, rule in rules.items() if rule is not None}
