"""A verdict on each factor, and the test of rules that came before the fit. See docs/verdicts.md."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Indices, Mask
from rulenmf.core.measures import correlations
from rulenmf.core.progress import OnProgress, in_stage
from rulenmf.errors import InputError
from rulenmf.fitting import Guide, loss_of
from rulenmf.inference.covariates import list_covariates, unit_codes, unit_warnings
from rulenmf.inference.held_out import Claim, HeldOutTest, RuleData
from rulenmf.inference.significance import LEVEL, RankTestResult, RowSplit, can_pass, split_rows
from rulenmf.model import FactorModel, Observations, plain
from rulenmf.options import Mine
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.solution import solve
from rulenmf.results.result_builder import Solution
from rulenmf.results.verdict import FactorVerdict
from rulenmf.rules import RuleSet, Scope, resolve_rules
from rulenmf.rules.grouping import map_cells, target_of
from rulenmf.rules.language.tree import any_of
from rulenmf.selection import has_depth

MAX_ROWS = 1_000  # on each side of the split, but more if each factor is to have ROWS_PER_FACTOR
ROWS_PER_FACTOR = 25
MAX_COLUMNS = 2_000
MIN_OVERLAP = 0.5  # the correlation at which rules mined twice count as marking the same rows


def judge(
    problem: Problem, solution: Solution, on_progress: OnProgress | None = None
) -> tuple[Sequence[FactorVerdict], list[str]]:
    """Each factor's verdict, and a warning if rows were tested one by one that seem to share units."""
    verdicts = solution.verdicts or _judge_descriptions(problem, solution, on_progress)
    by_rows = problem.task.unit_column is None and any(one.p_value is not None for one in verdicts)
    return verdicts, _unit_warnings(problem) if by_rows else []


def _unit_warnings(problem: Problem) -> list[str]:
    """Each table gets a scope of its own: one that no rule reads must add no error and no other warning."""
    main, *others = problem.scope.tables
    for tables in [[other] for other in others] or [[]]:
        scope = Scope(main, tables)
        with suppress(InputError):
            if warnings := unit_warnings(scope, list_covariates(scope, problem.preparation.columns)):
                return warnings
    return []


def _judge_descriptions(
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
        test = _test_mined if problem.mining is not None and solution.groups is not None else _test_given
        with suppress(InputError):  # the training rows alone may be too few to mine or to fit
            outcomes = test(problem, solution, data, claims, rows, in_stage("testing", on_progress))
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
    problem: Problem,
    solution: Solution,
    data: RuleData,
    claims: list[Claim],
    rows: Indices,
    on_progress: OnProgress | None,
) -> list[RankTestResult | None]:
    """Both sides of the split get their part of each description's rows, however few those are."""
    seed = problem.task.solver.seed
    rng, rarest = np.random.default_rng(seed), np.full(len(data.units), -1)
    for claim in sorted(claims, key=lambda claim: -claim.rows.sum()):
        rarest[claim.rows] = claim.factor
    sides = []
    for side in map(rng.permutation, split_rows(rows, data.units, rng, rarest)):
        rare = [side[rarest[side] == kind][:ROWS_PER_FACTOR] for kind in np.unique(rarest)]
        sides.append(np.unique(np.concatenate([side[:MAX_ROWS], *rare])))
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
    split = RowSplit(*(np.sort(rng.permutation(side)[:most]) for side in split_rows(rows, data.units, rng)))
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
    noise = (cells * cells).mean(axis=0) - means**2 if data.depth is None else means
    weights = (noise > 1e-12 * means**2).astype(float)
    if not solver.loss_traits.count_like:
        weights /= np.sqrt(np.where(weights > 0, noise, 1))
    if len(weights) > MAX_COLUMNS:
        weights *= np.isin(np.arange(len(weights)), loss_of(solver).leading_columns(cells, MAX_COLUMNS))
    return model.with_spec(solver=solver, weights=weights)
