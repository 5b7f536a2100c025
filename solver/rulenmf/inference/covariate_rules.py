"""Rules on covariates: learned from all rows, and tested by permutation, one condition at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.learning import MAX_CONDITIONS, MIN_EXPLAINED, FactorRule, RuleLearner, explained
from rulenmf.inference.permutation import ConditionTest, PermutationTest, conditions_of
from rulenmf.inference.significance import LEVEL
from rulenmf.rules.language.tree import rows_where
from rulenmf.rules.learning.search import LearnedRule
from rulenmf.rules.learning.variables import Predictor, binned
from rulenmf.rules.scope import Scope

_TESTED_BINS = 16


class CovariateRules:
    """The fit never saw the covariates, so its `shares` in `rows` can both choose rules and test them."""

    def __init__(
        self,
        shares: Floats,
        rows: Indices,
        scope: Scope,
        predictors: Sequence[Predictor],
        design: StudyDesign,
        rng: np.random.Generator,
    ) -> None:
        self.shares, self.scope, self.predictors = shares, scope, predictors
        self.rows = rows
        self.design = design = design.take(rows)
        self.adjusted = np.zeros_like(shares)
        self.adjusted[rows] = design.row_nuisance.residuals(shares[rows])
        self.learner = RuleLearner(scope, self.adjusted, rows, design.units, rng)
        family = [conditions_of(binned(one, scope, rows, _TESTED_BINS)) for one in predictors]
        self.test = PermutationTest(shares[rows], family, design, rng)
        self._entries = {one: at for at, one in enumerate(predictors)}

    def describe(self, factor: int) -> FactorRule:
        """A supported rule if there is one, or else one that holds but that the design cannot test."""
        found = self.learner.search(factor, self.predictors, MAX_CONDITIONS)
        if found and (rule := self._supported(factor, found)):
            return rule
        # The search counts a unit's rows as few, and so can miss what a comparison within units shows.
        strengths, p_value = self.test.strengths[:, factor], None
        if not np.isnan(strengths).all():
            best = int(np.nanargmax(strengths))
            single = self.learner.single(factor, [self.predictors[best]])
            p_value = self.test.of_covariate(best, factor) if self._matters(factor, single) else 1.0
            if single and (p_value or 1) <= LEVEL and (rule := self._supported(factor, single)):
                return rule
        untestable = [one for one, z in zip(self.predictors, strengths, strict=True) if np.isnan(z)]
        for candidate in (found, self.learner.single(factor, untestable)):
            if candidate and (rule := self._untested(factor, candidate)):
                return rule
        nothing = FactorRule.none(len(self.shares))
        if p_value is None:
            return nothing
        return replace(nothing, verdict="unsupported", p_value=p_value if p_value > LEVEL else 1.0)

    def _supported(self, factor: int, found: LearnedRule) -> FactorRule | None:
        """Each condition must pass given the others, and one covariate must pass alone.

        The latter holds the chance of any false rule to the level, however many rules the search tried.
        """
        kept = self._pruned(factor, found, lambda _, test: test.passed)
        if kept is None:
            return None
        rule, tests = kept
        alone = min(self.test.of_covariate(self._entries[one], factor) or 1.0 for one in rule.terms)
        p_value = max(alone, *(test.p_value or 1.0 for test in tests))
        return self._described(factor, rule, tests, p_value) if p_value <= LEVEL else None

    def _untested(self, factor: int, found: LearnedRule) -> FactorRule | None:
        kept = self._pruned(factor, found, partial(self._holds, factor))
        if kept is None or all(test.p_value is not None for test in kept[1]):
            return None
        return self._described(factor, *kept, None)

    def _holds(self, factor: int, predictor: Predictor, test: ConditionTest) -> bool:
        if not test.is_striking:
            return test.passed
        # A covariate that can be tested must not escape through an extreme threshold or a small subset.
        return (self.test.of_covariate(self._entries[predictor], factor) or 0) <= LEVEL

    def _pruned(
        self, factor: int, rule: LearnedRule | None, earns: Callable[[Predictor, ConditionTest], bool]
    ) -> tuple[LearnedRule, list[ConditionTest]] | None:
        """Drop the weakest condition that has not earned its place and refit the rest, until all have."""
        while rule is not None and self._matters(factor, rule):
            tests = list(self._test_conditions(factor, rule))
            failed = [at for at, test in enumerate(tests) if not earns(rule.terms[at], test)]
            if not failed:
                return rule, tests
            rule = self.learner.refined(
                factor, rule.without(max(failed, key=lambda at: tests[at].p_value or 2))
            )
        return None

    def _test_conditions(self, factor: int, rule: LearnedRule) -> Iterator[ConditionTest]:
        """Each on the rows where it decides: those that meet the rest of an `and`, or none of an `or`."""
        covers = [rows_where(condition, self.scope)[self.rows] for condition in rule.conditions]
        for at, (predictor, inside) in enumerate(zip(rule.terms, covers, strict=True)):
            entry = self._entries[predictor]
            if len(covers) == 1:
                yield self.test.of_condition(entry, inside, factor)
                continue
            rows = np.all([cover != rule.is_or for cover in covers[:at] + covers[at + 1 :]], axis=0)
            yield self.test.given(rows, factor).of_condition(entry, inside[rows], 0)

    def _matters(self, factor: int, rule: LearnedRule | None) -> bool:
        """Whether it accounts for enough of what the batch and `adjust` leave."""
        if rule is None:
            return False
        inside = rows_where(rule.tree, self.scope)[self.rows, None].astype(float)
        left = self.design.row_nuisance.residuals(inside)[:, 0]
        return explained(self.adjusted[self.rows, factor], left) >= MIN_EXPLAINED

    def _described(
        self, factor: int, rule: LearnedRule, tests: list[ConditionTest], p_value: float | None
    ) -> FactorRule | None:
        described = FactorRule.of(rule, self.scope, self.shares, factor, "covariates", p_value)
        weakest = max(
            (test.replication for test in tests if test.replication), key=lambda one: one.smallest_p_value
        )
        return described and replace(described, replication=weakest)
