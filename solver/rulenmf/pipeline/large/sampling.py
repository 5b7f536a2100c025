"""The problem on a sample of a large table's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Indices, Mask
from rulenmf.limits import Limits
from rulenmf.options import Mine, Task
from rulenmf.pipeline.batch_column import batches_in, check_batches
from rulenmf.pipeline.checks import total
from rulenmf.pipeline.labelled import aligned
from rulenmf.pipeline.large import sizes
from rulenmf.pipeline.large.covers import cover_of
from rulenmf.pipeline.large.reading import FEW_ROWS, Reader, one_by_one
from rulenmf.pipeline.problem import Problem, given_rules, informed, prepare_in, problem_in
from rulenmf.pipeline.user_arrays import as_target, as_weights, check_shape
from rulenmf.preprocessing.preparation import review
from rulenmf.preprocessing.statistics import statistics
from rulenmf.references.knowledge import NO_KNOWLEDGE, Knowledge
from rulenmf.rules import AppliedRules, Scope
from rulenmf.rules.language.tree import all_of
from rulenmf.rules.ruleset import apply_rules, read_specs
from rulenmf.tables import Table, oriented

RARE_ROWS = 20  # of each given rule, cluster or batch are in the sample, however rare it is


@dataclass(frozen=True, eq=False)
class Sample:
    """`problem` is on the table's `rows`. `whole` speaks of all rows, but has the same X."""

    rows: Indices
    problem: Problem
    whole: Problem


def scope_of(
    task: Task, table: Table, others: Sequence[Table], limits: Limits, knowledge: Knowledge
) -> Scope:
    """The main table stays where it is, and the sample sheets are read."""
    sheets = [other.loaded(limits) for other in others]
    return Scope(informed(oriented(table, sheets), task, knowledge, None, {}), sheets)


def check_large(
    task: Task, table: Table, others: Sequence[Table], limits: Limits, knowledge: Knowledge = NO_KNOWLEDGE
) -> Problem:
    """As `build_problem` checks a job, but only a few rows of X are read. Gives `Sample.whole`."""
    scope = scope_of(task, table, others, limits, knowledge)
    reader = Reader(scope.main, sizes.block_entries(scope.main, limits), one_by_one, None)
    size = min(FEW_ROWS // 2, sizes.sample_size(task, table, limits))
    return draw_sample(task, scope, reader, limits, size, np.zeros(0, np.intp), knowledge).whole


def draw_sample(
    task: Task, scope: Scope, reader: Reader, limits: Limits, size: int, needed: Indices, knowledge: Knowledge
) -> Sample:
    """`size` rows at random, with the `needed` ones and some of each rare rule's. Raises InputError."""
    filled = np.flatnonzero(reader.row_entries)
    order = np.random.default_rng(task.solver.seed).permutation(filled if len(filled) else scope.n_rows)
    rows = np.union1d(order[:size], needed)
    part = in_memory(scope, reader, rows)
    scope.matrix_columns = prepare_in(part, task, limits).preparation.columns
    rules = _given_rules(task, scope, reader, limits)
    own = {"target": task.target, "F_init": task.F_init, "G_init": task.G_init}
    own, of_labels = aligned(own, rows=scope.main.row_ids, columns=scope.matrix_columns)
    target = None if task.target is None else as_target(own["target"], scope.n_rows)
    if (F_init := as_weights("F_init", own["F_init"])) is not None:
        check_shape("F_init", F_init, (scope.n_rows, F_init.shape[1]), "rows × k")
    rare = [_rare_rows(rules, target, order, size)]
    if task.batch_column is not None:
        rare += [own[:: len(own) // RARE_ROWS + 1] for own in batches_in(scope, task.batch_column).rows()]
    if len(lacking := np.setdiff1d(np.concatenate(rare), rows)):
        rows = np.union1d(rows, lacking)
        part = in_memory(scope, reader, rows)

    given = {
        "rules": rules and replace(rules, cover=rules.cover[rows], scope=part),
        "target": None if target is None else target[rows],
        "F_init": None if F_init is None else F_init[rows],
        "G_init": own["G_init"],
    }
    problem = problem_in(part, _scaled_down(task, len(rows) / scope.n_rows), limits, None, given, knowledge)
    # What X's values call for is said once all of them have been seen.
    of_sample = set(review(statistics(problem.X), problem.preparation.columns, part.main, task.matrix))
    of_sample.update(check_batches(part, task.batch_column))
    of_labels += check_batches(scope, task.batch_column)
    problem = replace(
        problem,
        warnings=[*scope.main.warnings, *of_labels, *(w for w in problem.warnings if w not in of_sample)],
    )
    sizes.check_memory(scope.main, total(problem.factor_count), len(rules or ()), limits)
    rules = problem.rules and rules and replace(problem.rules, cover=rules.cover)
    return Sample(rows, problem, replace(problem, scope=scope, rules=rules, target=target))


def _given_rules(task: Task, scope: Scope, reader: Reader, limits: Limits) -> AppliedRules | None:
    if not task.rules or not isinstance(task.rules, list):
        return given_rules(task, scope, limits)
    rules = read_specs(task.rules, scope, limits)
    trees = {at: all_of(rule.queries) for at, rule in enumerate(rules) if rule.rows is None}
    known = dict(zip(trees, cover_of(list(trees.values()), scope, reader).T, strict=True))
    return apply_rules(rules, scope, limits, known)


def in_memory(scope: Scope, reader: Reader, rows: Indices) -> Scope:
    """The scope on these rows, with their numbers read."""
    table = scope.main
    part = scope.with_main(replace(table, numbers=sparse.csr_array(table.numbers.shape))).take(rows)
    return part.with_main(
        replace(part.main, numbers=reader.take(rows)).noting(sample_of=(rows, table.row_ids))
    )


def _rare_rows(
    rules: AppliedRules | None, target: Mask | Indices | None, order: Indices, size: int
) -> Indices:
    """The first rows, in the sample's `order`, of each rule and of each of the target's factors."""
    sets = [] if rules is None else list(rules.cover.T)
    if target is not None:
        sets += list(target.T) if target.ndim > 1 else [target == each for each in np.unique(target)[:size]]
    most = max(1, min(RARE_ROWS, size // max(len(sets), 1)))
    first = [
        order[inside[order]][:most] if inside[order].any() else np.flatnonzero(inside)[:1] for inside in sets
    ]
    return np.concatenate([order[:0], *first])


def _scaled_down(task: Task, share: float) -> Task:
    """The smallest rule to mine is given in rows of the whole table."""
    if not isinstance(task.rules, Mine) or not task.rules.mine.min_support:
        return task
    mine = task.rules.mine.model_copy(
        update={"min_support": max(1, round(task.rules.mine.min_support * share))}
    )
    return task.model_copy(update={"rules": Mine(mine=mine)})
