"""From a problem to its factors: find the rules, group them, fit."""

from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.measures import membership
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.errors import InputError, numbered, quoted
from rulenmf.fitting import Guide, random_start
from rulenmf.fitting.terms import Terms
from rulenmf.model import Mixture, Observations, Spec
from rulenmf.model.base import Start
from rulenmf.pipeline.attributing import attribute_rows
from rulenmf.pipeline.checks import check_k_per_label, count_usable, labels_of
from rulenmf.pipeline.problem import Problem, k_candidates
from rulenmf.results.model import Choice, KScore
from rulenmf.results.result_builder import Solution
from rulenmf.rules import AppliedRules, grouping, mine_rules


def solve(problem: Problem, on_progress: OnProgress | None = None) -> Solution:
    """Raises an InputError if mining finds too few rules. `on_progress` may raise to cancel."""
    return with_rules(problem, fit_factors(problem, on_progress), on_progress)


def fit_factors(problem: Problem, on_progress: OnProgress | None) -> Solution:
    """The factors, with the rules that come before the fit."""
    problem = _with_unused_options_noted(problem)
    if problem.task.fixed:
        return attribute_rows(problem, on_progress)
    if problem.task.solver.traits.discovers:
        from rulenmf.pipeline.auto import find_factors

        solution = find_factors(problem, on_progress)
    elif problem.k_is_open:
        solution = _solve_for_open_k(problem, on_progress)
    else:
        solution = _fit(problem, problem.rules or _mine(problem, on_progress), on_progress)
    return replace(solution, choices=[*solution.choices, *problem.covariates.choices])


def with_rules(problem: Problem, solution: Solution, on_progress: OnProgress | None) -> Solution:
    """With the rules that come after the fit, if any do."""
    if not solution.learned:
        return solution
    from rulenmf.pipeline.auto import with_learned_rules

    return with_learned_rules(problem, solution, on_progress)


def _with_unused_options_noted(problem: Problem) -> Problem:
    """With a warning, if options were given that belong to the other kind of method."""
    solver = problem.task.solver
    given = solver.model_dump(include=set(solver.traits.foreign_options), exclude_defaults=True)
    unused = ", ".join(f"`{name}`" for name in given)
    warning = f"The method {solver.method} does not use {unused}, which had no effect."
    return replace(problem, warnings=[*problem.warnings, warning]) if given else problem


def _solve_for_open_k(problem: Problem, on_progress: OnProgress | None) -> Solution:
    from rulenmf.selection import choose_k

    solver, candidates = problem.task.solver, k_candidates(problem)
    k, curve = candidates[0], list[KScore]()
    choice = Choice(option="k", value=k, reason="The rules and the size of the table allow no other number.")
    if len(candidates) > 1:
        k, curve, choice = choose_k(
            Observations(problem.X, problem.units), solver, candidates, on_progress, kind=problem.kind
        )
    rules = problem.rules or _mine(problem.with_setting(k, solver), on_progress)
    if rules is not None and (usable := count_usable(rules)) < k:
        reason = f"The data hold about {k} factors, but mining found only {usable} different rules."
        k, choice = usable, Choice(option="k", value=usable, reason=reason)
    return replace(_fit(problem.with_setting(k, solver), rules, on_progress), choices=[choice], k_curve=curve)


def _fit(problem: Problem, rules: AppliedRules | None, on_progress: OnProgress | None) -> Solution:
    solver, warnings = problem.task.solver, list(problem.warnings)
    groups, target = None, problem.own_target
    if target is not None and (empty := np.flatnonzero(~target.any(axis=0))).size:
        warnings.append(f"The target puts no row in {numbered('factor', empty)}.")
    if rules is not None:
        warnings += [*rules.warnings, *problem.scope.warnings]
        if target is None:
            groups = _group(problem, rules, warnings)
            target = grouping.target_of(rules.cover, groups, problem.k)

    cover = None if rules is None else rules.cover
    guide = None if target is None else Guide(target, cover, problem.cost)
    spec = Spec(Mixture, problem.k, solver, terms=Terms(problem.terms))
    fitted = spec.fit(
        Observations(problem.X, guide=guide), Start(problem.F_init, problem.G_init), on_progress
    )
    fit = fitted.fit
    # These methods know nothing of the rules, so their factors come in no order of meaning.
    if not solver.traits.guided and groups is not None and problem.groups is None:
        assert target is not None
        matched = grouping.best_match(membership(fit.F), target)
        groups, target = np.where(groups < 0, -1, np.argsort(matched)[groups]), target[:, matched]
    return Solution(fitted, rules, groups, target, list(dict.fromkeys([*warnings, *fit.warnings])))


def _mine(problem: Problem, on_progress: OnProgress | None) -> AppliedRules | None:
    if problem.mining is None:
        return None
    hidden = set(problem.hidden)
    return mine_rules(
        problem.mining,
        problem.scope,
        columns=[name for name in problem.table.columns if name not in hidden],
        hidden=hidden,
        k=problem.factor_count,
        seed=problem.task.solver.seed,
        limits=problem.limits,
        check=None if on_progress is None else lambda: on_progress(Progress("mining")),
    )


def _check_mined(problem: Problem, rules: AppliedRules) -> None:
    if isinstance(problem.task.k, dict):
        try:
            check_k_per_label(problem.task.k, rules)
        except InputError as error:
            raise error.within("Mining found too few rules. ") from None
    elif (usable := count_usable(rules)) < problem.k:
        fault = f"k is {problem.k}, but mining found only {usable} different rules."
        advice = f"Each factor needs its own: set k to {usable} or less, or use the method auto."
        raise InputError(f"{fault} {advice}", field="k", code="too_few_rules")


def _group(problem: Problem, rules: AppliedRules, warnings: list[str]) -> Indices:
    if problem.groups is not None:
        return problem.groups
    if problem.rules is None:
        _check_mined(problem, rules)
    k, solver = problem.factor_count, problem.task.solver
    labels = rules.grouping_labels
    if solver.grouping == "kmeans":
        return grouping.by_kmeans(rules.cover, labels, k, solver.seed)
    candidates = grouping.Candidates(rules.cover, labels, _merit(problem, rules, warnings))
    if problem.k < (n_labels := len(labels_of(rules))):
        warnings.append(
            f"k is {problem.k}, below the number of labels on the rules, {n_labels}, so the rules were "
            "grouped without their labels and a factor may mix several."
        )
        candidates = replace(candidates, labels=[None] * len(labels))
    start = problem.F_init
    if start is None:
        start, _ = random_start(problem.table.n_rows, 0, problem.k, solver.seed)
    return grouping.by_rfa(candidates, k, start, problem.X)


def _merit(problem: Problem, rules: AppliedRules, warnings: list[str]) -> Floats:
    """Quality; for rules without, accuracy if their true classes are at hand, else compactness in X."""
    quality = np.array([spec.quality for spec in rules.specs], dtype=np.float64)
    unrated = np.isnan(quality)
    if not unrated.any():
        return quality
    labels, column = rules.grouping_labels, problem.task.label_column
    fallback = None
    if column is not None and any(label is not None for label in labels):
        fallback = grouping.accuracies(rules.cover, labels, problem.scope.column(column))
        if not fallback.any():
            warnings.append(f"No rule's label is the class of any of its rows in {quoted(column)}.")
            fallback = None
    if fallback is None:
        fallback = -grouping.squared_errors(problem.X, rules.cover)
    # Ranks, with every rated rule above the unrated.
    rank = np.unique(np.where(unrated, fallback, quality), return_inverse=True)[1]
    return np.where(unrated, rank, rank + len(rank)).astype(np.float64)
