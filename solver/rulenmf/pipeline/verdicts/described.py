"""Verdicts for factors whose descriptions came before the fit: given rules, a target, or mined rules."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Indices, Mask
from rulenmf.core.progress import OnProgress, in_stage
from rulenmf.discovery import has_depth
from rulenmf.errors import InputError
from rulenmf.inference.covariates import unit_codes
from rulenmf.inference.held_out import Claim, HeldOutTest, RuleData
from rulenmf.inference.significance import LEVEL, RankTestResult, RowSplit, can_pass, split_rows
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.verdicts.refitting import Refitter, correlations
from rulenmf.results.result_builder import Solution
from rulenmf.results.verdict import FactorVerdict
from rulenmf.rules import RuleSet, resolve_rules
from rulenmf.rules.grouping import target_of
from rulenmf.rules.language.tree import any_of

MAX_ROWS = 1_000  # on each side of the split, but more if each factor is to have ROWS_PER_FACTOR
ROWS_PER_FACTOR = 25
MIN_OVERLAP = 0.5  # the correlation at which rules mined twice count as marking the same rows


def judge_descriptions(
    problem: Problem, solution: Solution, on_progress: OnProgress | None
) -> list[FactorVerdict]:
    """`untested` for a factor with no description, and wherever not even a perfect rule could pass."""
    options, k = solution.fit.options, solution.fit.F.shape[1]
    if solution.target is None:
        return [FactorVerdict()] * k
    data, claims = _data(problem, options.seed), _claims(solution.rules, solution.groups, solution.target)
    # A fit that the rules did not guide has them matched to its factors afterwards, in any of k ways each.
    n_tests = k if options.traits.guided else k * k
    rows = np.flatnonzero((problem.X > 0).sum(axis=1))
    outcomes: list[RankTestResult | None] = [None] * k
    if k > 1 and can_pass(len(np.unique(data.units[rows])), n_tests):
        refitter = Refitter(problem, solution, data.depth is not None, in_stage("testing", on_progress))
        test = _test_mined if problem.mining is not None and solution.groups is not None else _test_given
        with suppress(InputError):  # the training rows alone may be too few to mine or to fit
            outcomes = test(refitter, data, claims, rows, np.random.default_rng(options.seed))
    return [_verdict(claim, outcome, n_tests, data) for claim, outcome in zip(claims, outcomes, strict=True)]


def _verdict(claim: Claim, outcome: RankTestResult | None, n_tests: int, data: RuleData) -> FactorVerdict:
    if not claim.rows.any():
        return FactorVerdict()
    untested = FactorVerdict(described_by="matrix" if data.columns_read(claim.tree) else "covariates")
    if outcome is None or outcome.best_possible * n_tests > LEVEL:
        return untested
    p_value = min(1.0, outcome.p_value * n_tests)
    return replace(untested, verdict="supported" if p_value <= LEVEL else "unsupported", p_value=p_value)


def _data(problem: Problem, seed: int) -> RuleData:
    scope, unit = problem.scope, problem.task.unit_column
    units = np.arange(scope.n_rows) if unit is None else unit_codes(scope, unit)
    depth = scope.row_totals if has_depth(problem.X, seed) else None
    return RuleData(problem.X, problem.preparation.columns, scope, units, depth)


def _claims(rules: RuleSet | None, groups: Indices | None, target: Mask) -> list[Claim]:
    grouped = [] if rules is None or groups is None else list(zip(rules.trees, groups.tolist(), strict=True))
    claims = []
    for factor, rows in enumerate(target.T):
        trees = [tree for tree, group in grouped if group == factor and tree is not None]
        claims.append(Claim(factor, rows, any_of(trees) if trees else None))
    return claims


def _test_given(
    refitter: Refitter, data: RuleData, claims: list[Claim], rows: Indices, rng: np.random.Generator
) -> list[RankTestResult | None]:
    """Both sides of the split get their part of each description's rows, however few those are."""
    rarest = np.full(len(data.units), -1)
    for claim in sorted(claims, key=lambda claim: -claim.rows.sum()):
        rarest[claim.rows] = claim.factor
    sides = []
    for side in map(rng.permutation, split_rows(rows, data.units, rng, rarest)):
        rare = [side[rarest[side] == kind][:ROWS_PER_FACTOR] for kind in np.unique(rarest)]
        sides.append(np.unique(np.concatenate([side[:MAX_ROWS], *rare])))
    split = RowSplit(*sides)
    return HeldOutTest(data, split, refitter.with_same_target(split.train), rng).test(claims)


def _test_mined(
    refitter: Refitter, data: RuleData, claims: list[Claim], rows: Indices, rng: np.random.Generator
) -> list[RankTestResult | None]:
    """Rules mined from all rows have seen the test rows, so their matches mined without those stand in."""
    most = max(MAX_ROWS, ROWS_PER_FACTOR * len(claims))
    split = RowSplit(*(np.sort(rng.permutation(side)[:most]) for side in split_rows(rows, data.units, rng)))
    model, specs, groups = refitter.with_new_rules(split.train)
    rules = resolve_rules(specs, data.scope, refitter.problem.limits)
    target = target_of(rules.cover, groups, len(claims))
    overlaps = correlations(np.column_stack([claim.rows[rows] for claim in claims]), target[rows])
    matches = np.where(overlaps.max(axis=1) >= MIN_OVERLAP, overlaps.argmax(axis=1), -1).tolist()
    matched = [claim for claim in _claims(rules, groups, target) if claim.factor in matches]
    outcomes = HeldOutTest(data, split, model, rng).test(matched)
    by_factor = {claim.factor: outcome for claim, outcome in zip(matched, outcomes, strict=True)}
    not_found_again = RankTestResult(p_value=1.0, best_possible=0.0)
    return [by_factor.get(match, not_found_again) for match in matches]
