"""A task and its tables, checked as far as can be done without mining or fitting.

The API calls this at submit, so it imports neither Numba nor scikit-learn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.batches import Batches
from rulenmf.errors import InputError, listed, quoted
from rulenmf.inference.covariates import Covariates
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import (
    GUIDES,
    FactorCount,
    KOption,
    LabelRules,
    Mine,
    MineOptions,
    SolverOptions,
    StudyOptions,
    Task,
)
from rulenmf.options.methods import METHODS
from rulenmf.pipeline import checks
from rulenmf.pipeline.batch_column import batches_in, check_batches
from rulenmf.pipeline.known import check_fixed, k_of_reference, start_warnings
from rulenmf.pipeline.labelled import aligned
from rulenmf.pipeline.user_arrays import (
    as_groups,
    as_target,
    as_weights,
    check_shape,
    implied_k,
    target_matrix,
)
from rulenmf.preprocessing import Preparation, Prepared, prepare
from rulenmf.references.knowledge import NO_KNOWLEDGE, NOTHING_KNOWN, Knowledge, Known
from rulenmf.rules import AppliedRules, Scope, check_mining, label_rules, resolve_rules
from rulenmf.tables import Table, oriented

if TYPE_CHECKING:
    from rulenmf.fitting.terms import Term
    from rulenmf.model.batch_effects import BatchEffects
    from rulenmf.selection.kinds import Kind

MAX_AUTO_K = 50


@dataclass(frozen=True, eq=False)
class Problem:
    """What `analyse` works on. The task's own lists of numbers are held here as arrays."""

    task: Task
    scope: Scope
    X: Matrix
    preparation: Preparation
    rules: AppliedRules | None  # None if there are none, or they are still to be mined
    groups: Indices | None  # each rule's factor, if the user fixed it
    target: Mask | Indices | None  # the user's own: a matrix, or each row's cluster
    cost: Floats | None
    F_init: Floats | None
    G_init: Floats | None
    study: StudyOptions | None
    limits: Limits
    warnings: list[str]
    terms: Sequence["Term"] = ()  # on G
    effects: "BatchEffects | None" = None  # of the batches, once they are divided out of X
    kind: "Kind | None" = None  # of X's numbers as they were before that
    known: Known = NOTHING_KNOWN

    @property
    def table(self) -> Table:
        """The table that X is made from."""
        return self.scope.main

    @property
    def k_is_open(self) -> bool:
        """Whether k is still to be chosen from the data."""
        return isinstance(self.task.k, str)

    @property
    def factor_count(self) -> FactorCount:
        """`task.k`. While k is open, the least that may be chosen."""
        return k_candidates(self)[0] if isinstance(self.task.k, str) else self.task.k

    @property
    def k(self) -> int:
        """The number of factors in all. While k is open, the most that may be chosen."""
        return k_candidates(self)[-1] if isinstance(self.task.k, str) else checks.total(self.task.k)

    @property
    def mining(self) -> MineOptions | None:
        """What is still to be mined before the fit."""
        return self.mining_for(self.task.solver) if self.task.solver.traits.takes_rules else None

    def mining_for(self, solver: SolverOptions) -> MineOptions | None:
        """What a method would mine. In a study, a baseline is scored by the rules that guide the others."""
        if self.rules is not None:
            return None
        if isinstance(self.task.rules, Mine):
            return self.task.rules.mine
        methods = {solver.method, *((self.study and self.study.grid.method) or ())}
        needed = any(_needs_target(method, solver) for method in methods)
        return MineOptions() if needed and self.target is None else None

    @property
    def own_target(self) -> Mask | None:
        """The user's target as an m × k matrix."""
        return None if self.target is None else target_matrix(self.target, self.k)

    @property
    def outcome_columns(self) -> list[str]:
        """The columns that say what or whose a row is. They are neither in X nor read by a learned rule."""
        return [name for _, name in _outcome_columns(self.task, self.study)]

    @cached_property
    def covariates(self) -> Covariates:
        """The columns beside X. One that is only excluded from X is a covariate like any other."""
        task, scope = self.task, self.scope
        if task.solver.traits.takes_rules:  # a sheet that no rule reads must add no warning
            scope = scope.with_main(scope.main)
            scope.warnings = []
        return Covariates(
            scope,
            self.preparation.columns,
            unit_column=task.unit_column,
            detect_units=task.detect_units,
            batch_column=task.batch_column,
            adjust=task.adjust,
            hidden={*self.outcome_columns, *self.table.left_out} - {*task.adjust} | {*task.ignore},
        )

    @property
    def units(self) -> Indices | None:
        """Each row's person or other unit, numbered from 0. None if no column names them."""
        return self.covariates.units

    @cached_property
    def batches(self) -> Batches | None:
        """None without a `batch_column`."""
        return None if self.task.batch_column is None else batches_in(self.scope, self.task.batch_column)

    @property
    def hidden(self) -> list[str]:
        """The columns that mining may not read."""
        return [*self.task.matrix.exclude, *self.table.left_out, *self.outcome_columns]

    def with_setting(self, k: KOption, solver: SolverOptions) -> "Problem":
        """The same input under another k and solver, checked. The user's own arrays settle an open k."""
        if isinstance(k := k_of_reference(k, self.task, self.known), str):
            k = implied_k(self.target, self.F_init, self.G_init, self.groups, self.cost) or k
        rules = self.rules
        if rules is not None and isinstance(self.task.rules, LabelRules):
            rules = replace(rules, group_by_label=isinstance(k, dict))
        problem = replace(self, task=self.task.model_copy(update={"k": k, "solver": solver}), rules=rules)
        _check_setting(problem)
        return problem


def k_candidates(problem: Problem) -> range:
    """What an open k may be: as many as the given rules can fill, and the table can tell apart."""
    least, most = 1, min(MAX_AUTO_K, min(problem.X.shape) - 1, problem.limits.max_k)
    if (rules := problem.rules) is not None:
        most = min(most, checks.count_usable(rules))
        if problem.task.solver.grouping == "rfa":
            least = max(1, len(checks.labels_of(rules)))
    return range(least, max(least, most) + 1)


def build_problem(
    task: Task,
    table: Table,
    others: Sequence[Table] = (),
    limits: Limits = DEFAULT_LIMITS,
    *,
    study: StudyOptions | None = None,
    given: Mapping[str, Any] = MappingProxyType({}),
    knowledge: Knowledge = NO_KNOWLEDGE,
) -> Problem:
    """Check a task against its tables, or raise an InputError that says what to mend.

    `study` is the one that the task belongs to. `given` holds what a caller has in memory already, in place
    of the task's lists: `rules` (a RuleSet), `groups`, `target`, `cost`, `F_init` and `G_init` (arrays).
    """
    others = [other.loaded(limits) for other in others]
    table = informed(oriented(table.loaded(limits), others), task, knowledge, study, given)
    return problem_in(Scope(table, others), task, limits, study, given, knowledge)


def informed(
    table: Table, task: Task, knowledge: Knowledge, study: StudyOptions | None, given: Mapping[str, Any]
) -> Table:
    """X's table as the reference and the symbols make it."""
    check_fixed(task, knowledge, given, in_study=study is not None)
    covariates = {*task.matrix.exclude, *(name for _, name in _outcome_columns(task, study))}
    return knowledge.applied_to(table, task.fixed, covariates)


def problem_in(
    scope: Scope,
    task: Task,
    limits: Limits,
    study: StudyOptions | None,
    given: Mapping[str, Any],
    knowledge: Knowledge,
) -> Problem:
    """`build_problem`, for tables that are in a scope already, the main one `informed`."""
    table = scope.main
    own = vars(task) | {name: array for name, array in given.items() if array is not None}
    solver = task.solver.guided() if any(own[name] is not None for name in GUIDES) else task.solver
    X, preparation, warnings = prepare_in(scope, task.model_copy(update={"solver": solver}), limits, study)
    rules = given["rules"] if "rules" in given else given_rules(task, scope, limits)
    if rules and rules.reads_shares and rules.scope.matrix_columns != preparation.columns:
        rules = resolve_rules(rules.specs, scope, limits)  # they were resolved before X's columns were known
    if rules is not None and study is not None:
        _check_not_read(study.predict or [], rules, scope)
    arrays, of_labels = aligned(
        {name: own.get(name) for name in ("target", "F_init", "G_init", "cost", "groups")},
        rows=table.row_ids,
        columns=preparation.columns,
        rules=[spec.name or "" for spec in rules.specs] if rules else None,
    )
    known = knowledge.on_columns(table, preparation.columns, task.fixed)
    return Problem(
        task=task,
        scope=scope,
        X=X,
        preparation=preparation,
        rules=rules,
        groups=as_groups(arrays["groups"], rules),
        target=None if own["target"] is None else as_target(arrays["target"], table.n_rows),
        cost=as_weights("cost", arrays["cost"]),
        F_init=as_weights("F_init", arrays["F_init"]),
        G_init=as_weights("G_init", arrays["G_init"]),
        study=study,
        limits=limits,
        warnings=[
            *table.warnings,
            *warnings,
            *check_batches(scope, task.batch_column),
            *known.warnings,
            *of_labels,
            *start_warnings(own, solver.method),
        ],
        known=known,
    ).with_setting(task.k, solver)


def prepare_in(scope: Scope, task: Task, limits: Limits, study: StudyOptions | None = None) -> Prepared:
    """X from the scope's main table, without the columns that say what a row is. The scope learns of it."""
    for field, name in _outcome_columns(task, study):
        try:
            scope.column(name)
        except InputError as error:
            raise error.within(f"{field}: ", field) from None
    keep_out = _own_names([name for _, name in _outcome_columns(task, study)], scope)
    methods = {task.solver.method, *((study and study.grid.method) or ())}  # which must all fit the same X
    may_choose = all(METHODS[method].discovers for method in methods)
    prepared = prepare(scope.main, task.matrix, keep_out, limits, may_choose=may_choose, fixed=task.fixed)
    scope.matrix_columns = prepared.preparation.columns
    return prepared


def on_rows(problem: Problem, rows: Indices) -> Problem:
    """The problem as it would be had only these rows been seen, over the same columns."""
    scope = problem.scope.take(rows)
    left_out = scope.main.numeric_columns.keys() - problem.preparation.columns
    options = problem.task.matrix.model_copy(update={"logarithms": problem.preparation.logarithm or "keep"})
    X, preparation, _ = prepare(scope.main, options, left_out, problem.limits)
    scope.matrix_columns = preparation.columns
    rules = problem.rules and replace(problem.rules, cover=problem.rules.cover[rows], scope=scope)
    part = replace(
        problem,
        scope=scope,
        X=X,
        effects=None,
        preparation=preparation,
        rules=rules,
        target=None if problem.target is None else problem.target[rows],
        F_init=None if problem.F_init is None else problem.F_init[rows],
    )
    if rules is not None and part.target is None and part.groups is None:
        _check_rules_fill_factors(part, rules)
    return part


def _needs_target(method: str, solver: SolverOptions) -> bool:
    traits = METHODS[method]
    return traits.guided or (traits.constraint == "sparseness" and solver.sparseness is None)


def _outcome_columns(task: Task, study: StudyOptions | None) -> list[tuple[str, str]]:
    """The columns that say what a row is, and so stay out of X, each after the field that names it."""
    named: dict[str, Sequence[str | None]] = {
        "label_column": [task.label_column],
        "unit_column": [task.unit_column],
        "batch_column": [task.batch_column],
        "adjust": task.adjust,
        "ignore": task.ignore,
        "predict": (study and study.predict) or [],
        "mine.target": [task.rules.mine.target] if isinstance(task.rules, Mine) else [],
        "rules.labels": task.rules.labels if isinstance(task.rules, LabelRules) else [],
    }
    return [(field, name) for field, names in named.items() for name in names if name is not None]


def given_rules(task: Task, scope: Scope, limits: Limits) -> AppliedRules | None:
    """The task's rules on the scope's rows. None if it has none, or they are still to be mined."""
    if task.rules is None or isinstance(task.rules, Mine):
        return None
    if isinstance(task.rules, LabelRules):
        return label_rules(task.rules.labels, scope, limits, both_values=task.rules.both_values)
    if not task.rules and _needs_target(task.solver.method, task.solver) and task.target is None:
        fault = f"the list is empty, but the method {quoted(task.solver.method)} needs rules."
        raise InputError.at(
            "rules", f"{fault} Leave `rules` out to have them mined, or use the method plain."
        )
    return resolve_rules(task.rules, scope, limits) if task.rules else None


def _own_names(names: Sequence[str], scope: Scope) -> set[str]:
    """Without their table's prefix: a label's namesake in another table is taken to be the same label."""
    return {scope.locate(name)[1] for name in names if name in scope}


def _check_not_read(predicted: Sequence[str], rules: AppliedRules, scope: Scope) -> None:
    if read := sorted(_own_names(predicted, scope) & _own_names(rules.columns, scope)):
        fault = f"the rules read {listed(read)}, so the factors would be told the labels to predict."
        raise InputError.at("predict", f"{fault} Remove those rules, or predict other labels.")


def _check_setting(problem: Problem) -> None:
    k, solver, limits = problem.k, problem.task.solver, problem.limits
    limits.check("max_k", k, "the number of factors (k)")
    limits.check("max_iterations", (solver.max_iter or 1) * (solver.restarts or 1), "max_iter times restarts")
    needed = checks.estimate_memory(problem.X, k, _expected_rules(problem), solver.traits)
    limits.check("max_memory_bytes", needed, "the job's estimated memory in bytes")
    given = (problem.task.rules, problem.rules, problem.target, problem.cost, problem.F_init, problem.G_init)
    if not solver.traits.takes_rules and any(one is not None for one in given):
        fault = f"the method {solver.method} learns its own rules, and takes no rules, target or starts."
        raise InputError.at("solver.method", f"{fault} Leave those out, or compare the other methods.")
    if not solver.traits.takes_rules:  # its rules may read any sheet, so all must join before the fit
        for sheet in range(1, len(problem.scope.tables)):
            problem.scope.rows_in(sheet)
    if problem.task.adjust:
        problem.covariates.design  # noqa: B018 (what cannot be adjusted for is refused before the fit)
    _check_arrays(problem)
    if problem.rules is not None and problem.target is None:
        _check_rules_fill_factors(problem, problem.rules)
    elif isinstance(problem.task.k, dict) and (problem.target is not None or problem.mining is None):
        raise InputError.at("k", "a number per label needs labelled rules and no `target`. Give one number.")
    if problem.mining is not None:
        if problem.table.n_rows == 1:
            raise InputError("Rules cannot be mined from one sample. Give more rows, or your own rules.")
        check_mining(problem.mining, problem.scope, problem.factor_count)


def _check_rules_fill_factors(problem: Problem, rules: AppliedRules) -> None:
    """Refuse rules that cannot give every factor a description."""
    k = problem.factor_count
    if problem.groups is not None:
        checks.check_groups(problem.groups, rules, problem.k)
    elif isinstance(k, dict):
        checks.check_k_per_label(k, rules)
    else:
        checks.check_usable_rules(k, rules)
        if problem.task.solver.grouping == "rfa":
            checks.check_k_covers_labels(k, rules)


def _expected_rules(problem: Problem) -> int:
    if problem.rules is not None:
        return len(problem.rules.specs)
    return 0 if problem.mining is None else 5 * problem.k


def _check_arrays(problem: Problem) -> None:
    (n_rows, n_columns), k = problem.X.shape, problem.k
    check_shape("F_init", problem.F_init, (n_rows, k), "rows × k")
    check_shape("G_init", problem.G_init, (n_columns, k), "columns of X × k")
    if (target := problem.own_target) is not None:
        if not target.any():
            raise InputError.at("target", "it puts no row in any factor.")
        if problem.groups is not None:
            raise InputError.at("target", "give it or each rule's `factor`, not both.")
    if problem.cost is not None:
        if problem.mining is not None or (problem.rules is None and problem.target is None):
            raise InputError.at(
                "cost", "it has a column for each rule, so the rules must be given, not mined."
            )
        check_shape("cost", problem.cost, (k, _expected_rules(problem) or k), "k × rules")
