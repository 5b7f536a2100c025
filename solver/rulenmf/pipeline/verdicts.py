"""A verdict on each factor, and the test of rules that came before the fit. See docs/verdicts.md."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Indices, Mask
from rulenmf.core.measures import correlations, shares
from rulenmf.core.progress import OnProgress, in_stage
from rulenmf.errors import InputError
from rulenmf.fitting import Guide, loss_of
from rulenmf.inference.contrasts import Conditions
from rulenmf.inference.held_out import Claim, HeldOutTest, RuleData
from rulenmf.inference.permutation import PermutationTest
from rulenmf.inference.significance import LEVEL, RankTestResult, RowSplit
from rulenmf.model import FactorModel, Observations, plain
from rulenmf.options import Mine
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.solution import solve
from rulenmf.results.model import Association, Verdict
from rulenmf.results.result_builder import Solution
from rulenmf.results.verdict import SAME_ROWS, FactorVerdict
from rulenmf.rules import AppliedRules, resolve_rules
from rulenmf.rules.grouping import map_cells, target_of
from rulenmf.rules.language.tree import any_of
from rulenmf.rules.origin import seen_before
from rulenmf.selection.kinds import kind_of_table

MAX_ROWS = 1_000  # on each side of the split, but more if each factor is to have ROWS_PER_FACTOR
ROWS_PER_FACTOR = 25
MAX_COLUMNS = 2_000
MIN_OVERLAP = 0.5  # the correlation at which rules mined twice count as marking the same rows


def judge(
    problem: Problem, solution: Solution, on_progress: OnProgress | None = None
) -> tuple[Sequence[FactorVerdict], list[str]]:
    """Each factor's verdict, and warnings of what limits the tests."""
    verdicts = solution.verdicts or _judge_descriptions(problem, solution, on_progress)
    verdicts = _without_reused(verdicts, problem, solution)
    fitted_shares = shares(solution.fit.F, solution.fit.G) if problem.covariates.names else None
    return verdicts, list(problem.covariates.warnings(fitted_shares))


def _without_reused(
    verdicts: Sequence[FactorVerdict], problem: Problem, solution: Solution
) -> Sequence[FactorVerdict]:
    """A rule that an earlier job learned from these rows has seen those that are held out to test it."""
    if problem.rules is None or solution.groups is None:
        return verdicts
    reused = solution.groups[seen_before([spec.origin for spec in problem.rules.specs], problem.table)]
    return [
        FactorVerdict(described_by=one.described_by, untested_reason=SAME_ROWS) if at in reused else one
        for at, one in enumerate(verdicts)
    ]


def associations(problem: Problem, solution: Solution) -> list[Association]:
    """None if covariates guided the fit, as its factors would only give back what it was told."""
    covariates = problem.covariates
    if not covariates.names and not covariates.adjust:
        return []
    if solution.fit.options.traits.guided:
        assert solution.target is not None
        data, claims = rule_data(problem, False), _claims(solution.rules, solution.groups, solution.target)
        if not all(data.reads_only_matrix(claim) for claim in claims if claim.rows.any()):
            return []
    return covariates.associations(shares(solution.fit.F, solution.fit.G))


def _judge_descriptions(
    problem: Problem, solution: Solution, on_progress: OnProgress | None
) -> list[FactorVerdict]:
    """`untested` for a factor with no description, and wherever not even a perfect rule could pass."""
    options, k = solution.fit.options, solution.fit.F.shape[1]
    if solution.target is None:
        return [FactorVerdict()] * k
    data = rule_data(problem, (problem.kind or kind_of_table(problem.X)).has_depth)
    claims = _claims(solution.rules, solution.groups, solution.target)
    # A fit that the rules did not guide has them matched to its factors afterwards, in any of k ways each.
    n_tests = k if options.traits.guided else k * k
    rows = data.usable_rows((problem.X > 0).sum(axis=1) > 0)
    on_progress = in_stage("testing", on_progress)
    outcomes: list[RankTestResult | None] = [None] * k
    if k > 1 and (tested := data.for_held_out_test(rows, n_tests)):
        testable = [tested is data or data.reads_only_matrix(claim) for claim in claims]
        test = _test_mined if problem.mining is not None and solution.groups is not None else _test_given
        with suppress(InputError):  # the training rows alone may be too few to mine or to fit
            found = test(problem, solution, tested, claims, rows, on_progress) if any(testable) else outcomes
            outcomes = [outcome if valid else None for outcome, valid in zip(found, testable, strict=True)]
    verdicts = [
        _verdict(claim, outcome, n_tests, data) for claim, outcome in zip(claims, outcomes, strict=True)
    ]
    left = [
        at for at, one in enumerate(verdicts) if (one.verdict, one.described_by) == ("untested", "covariates")
    ]
    if k > 1 and left and len(rows) and problem.mining is None:
        for at, verdict in zip(
            left, _by_permutation(solution, data, [claims[at] for at in left], rows, on_progress), strict=True
        ):
            verdicts[at] = verdict
    return verdicts


def _by_permutation(
    solution: Solution, data: RuleData, claims: list[Claim], rows: Indices, on_progress: OnProgress | None
) -> Iterator[FactorVerdict]:
    """For given rules on covariates, against the matching factors of a fit that has not seen them."""
    (model, fit, _), seed = solution.fitted, solution.fit.options.seed
    unguided = shares(fit.F, fit.G)[rows]
    if fit.options.traits.guided:
        free = model.with_spec(solver=plain(model.spec.solver)).refit(
            Observations(data.X[rows]), seed, on_progress
        )
        unguided = free.shares(data.X[rows])
    family = [Conditions.of_rows(claim.rows[rows]) for claim in claims]
    test = PermutationTest(unguided, family, data.design.take(rows), np.random.default_rng(seed))
    for entry, claim in enumerate(claims):
        found = test.of_condition(entry, claim.rows[rows], claim.factor)
        verdict: Verdict = (
            "untested" if found.p_value is None else "supported" if found.passed else "unsupported"
        )
        yield FactorVerdict(verdict, found.p_value, "covariates", replication=found.replication)


def _verdict(claim: Claim, outcome: RankTestResult | None, n_tests: int, data: RuleData) -> FactorVerdict:
    if not claim.rows.any():
        return FactorVerdict()
    untested = FactorVerdict(described_by="matrix" if data.columns_read(claim.tree) else "covariates")
    if outcome is None or outcome.best_possible * n_tests > LEVEL:
        return untested
    p_value = min(1.0, outcome.p_value * n_tests)
    return replace(untested, verdict="supported" if p_value <= LEVEL else "unsupported", p_value=p_value)


def rule_data(problem: Problem, with_depth: bool) -> RuleData:
    """`with_depth`: a row's total says only how deeply it was measured."""
    design = replace(problem.covariates.design, depth=problem.scope.row_totals if with_depth else None)
    return RuleData(problem.X, problem.preparation.columns, problem.scope, design)


def _claims(rules: AppliedRules | None, groups: Indices | None, target: Mask) -> list[Claim]:
    grouped = [] if rules is None or groups is None else list(zip(rules.trees, groups.tolist(), strict=True))
    claims = []
    for factor, rows in enumerate(target.T):
        trees = [tree for tree, group in grouped if group == factor and tree is not None]
        claims.append(Claim(factor, rows, any_of(trees) if trees else None))
    return claims


def _test_given(
    problem: Problem,
    solution: Solution,
    data: RuleData,
    claims: list[Claim],
    rows: Indices,
    on_progress: OnProgress | None,
) -> list[RankTestResult | None]:
    """Both sides of the split get their part of each description's rows, however few those are."""
    seed = problem.task.solver.seed
    rng, rarest = np.random.default_rng(seed), np.full(data.scope.n_rows, -1)
    for claim in sorted(claims, key=lambda claim: -claim.rows.sum()):
        rarest[claim.rows] = claim.factor
    sides = []
    for side in data.split(rows, rng, rarest):
        rare = [side[rarest[side] == kind][:ROWS_PER_FACTOR] for kind in np.unique(rarest)]
        sides.append(side[np.isin(side, np.concatenate([side[:MAX_ROWS], *rare]))])
    split = RowSplit(*sides)
    training = Observations(data.X, guide=Guide(np.column_stack([claim.rows for claim in claims])))
    again = solution.fitted.model.refit(training.take(split.train), seed, on_progress)
    return HeldOutTest(data, split, _noise_weighted(again, data, split.train), rng).test(claims)


def _test_mined(
    problem: Problem,
    solution: Solution,
    data: RuleData,
    claims: list[Claim],
    rows: Indices,
    on_progress: OnProgress | None,
) -> list[RankTestResult | None]:
    """Rules mined from all rows have seen the test rows, so their matches mined without those stand in."""
    rng, most = np.random.default_rng(problem.task.solver.seed), max(MAX_ROWS, ROWS_PER_FACTOR * len(claims))
    split = RowSplit(*(side[:most] for side in data.split(rows, rng)))
    again = _mined_again(problem, solution.fitted.model, split.train, on_progress)
    assert again.rules is not None
    assert again.groups is not None
    rules = resolve_rules(again.rules.specs, data.scope, problem.limits)
    target, model = target_of(rules.cover, again.groups, len(claims)), again.fitted.model
    overlaps = correlations(np.column_stack([claim.rows[rows] for claim in claims]), target[rows])
    matches = np.where(overlaps.max(axis=1) >= MIN_OVERLAP, overlaps.argmax(axis=1), -1).tolist()
    matched = [claim for claim in _claims(rules, again.groups, target) if claim.factor in matches]
    outcomes = HeldOutTest(data, split, _noise_weighted(model, data, split.train), rng).test(matched)
    by_factor = {claim.factor: outcome for claim, outcome in zip(matched, outcomes, strict=True)}
    not_found_again = RankTestResult(p_value=1.0, best_possible=0.0)
    return [by_factor.get(match, not_found_again) for match in matches]


def _mined_again(
    problem: Problem, model: FactorModel, rows: Indices, on_progress: OnProgress | None
) -> Solution:
    """Raises InputError if so few rows give too few rules."""
    mine = problem.mining
    assert mine is not None
    if mine.min_support:
        fewer = max(1, mine.min_support * len(rows) // problem.scope.n_rows)
        mine = mine.model_copy(update={"min_support": fewer})
    k = problem.task.k if isinstance(problem.task.k, dict) else model.spec.k
    solver = model.spec.brief(problem.task.solver.seed).solver
    task = problem.task.model_copy(update={"k": k, "solver": solver, "rules": Mine(mine=mine)})
    part = replace(problem, task=task, scope=problem.scope.take(rows), X=problem.X[rows])
    return solve(replace(part, F_init=None, G_init=None), on_progress)


def _noise_weighted(model: FactorModel, data: RuleData, rows: Indices) -> FactorModel:
    """Under least squares the largest column would decide every share, so columns are weighted."""
    solver, cells = plain(model.spec.solver), map_cells(data.X[rows], np.nan_to_num)
    means = cells.mean(axis=0)
    noise = (cells * cells).mean(axis=0) - means**2 if data.design.depth is None else means
    weights = (noise > 1e-12 * means**2).astype(float)
    if not solver.loss_traits.count_like:
        weights /= np.sqrt(np.where(weights > 0, noise, 1))
    if len(weights) > MAX_COLUMNS:
        weights *= np.isin(np.arange(len(weights)), loss_of(solver).leading_columns(cells, MAX_COLUMNS))
    return model.with_spec(solver=solver, weights=weights)
