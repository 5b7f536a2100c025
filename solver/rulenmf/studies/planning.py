"""From a grid to the settings that are run."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from rulenmf.core.validation import checked
from rulenmf.errors import InputError
from rulenmf.options import Grid, KOption, SolverOptions, StudyOptions
from rulenmf.options.methods import FIT_OPTIONS, METHODS
from rulenmf.pipeline.problem import Problem
from rulenmf.studies.labels import read_labels
from rulenmf.studies.models import Setting

# Seeds vary fastest, so that the table's rows are finished one by one.
AXES = tuple(Grid.model_fields)


def k_name(k: KOption) -> str:
    """`3`, `auto` or `1 old + 2 young`. Equal values of k have equal names."""
    return " + ".join(f"{k[label]} {label}" for label in sorted(k)) if isinstance(k, dict) else str(k)


def plan(problem: Problem, study: StudyOptions) -> list[Setting]:
    """Every distinct setting, checked. The problem must have been built with this study."""
    if study.predict:
        read_labels(study, problem.scope, problem.limits)
    settings: dict[tuple[str, SolverOptions], Setting] = {}
    seen = set()
    for k, values in _expand(problem, study.grid):
        try:
            solver = checked(SolverOptions, values)
            if (kind := (k_name(k), solver.method, solver.grouping, solver.optimizer)) not in seen:
                seen.add(kind)
                problem.with_setting(k, solver)
        except InputError as error:
            raise error.within(f"grid, at k = {k_name(k)} with {values['method']}: ", "grid") from None
        settings.setdefault((k_name(k), solver), Setting(k=k, solver=solver))
    return list(settings.values())


def _expand(problem: Problem, grid: Grid) -> Iterator[tuple[KOption, dict[str, Any]]]:
    base = problem.task.solver
    if "method" not in base.model_fields_set and any(getattr(grid, name, None) for name in FIT_OPTIONS):
        base = base.guided()
    own: dict[str, Any] = {"k": problem.task.k, **dict(base)}
    if grid.lam is not None or grid.c is not None:
        own |= {"lam": None, "c": None}
    has_rules = problem.rules is not None or problem.mining_for(base) is not None
    grouped = has_rules and problem.groups is None and problem.target is None
    for values in product(*(getattr(grid, axis) or [own[axis]] for axis in AXES)):
        chosen = own | dict(zip(AXES, values, strict=True))
        ignored = METHODS[chosen["method"]].ignored_options | (set() if grouped else {"grouping"})
        yield chosen.pop("k"), {name: value for name, value in chosen.items() if name not in ignored}
