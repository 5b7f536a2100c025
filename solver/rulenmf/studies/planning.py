"""From a grid to the settings that are run."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from rulenmf.errors import InputError
from rulenmf.options import FactorCount, Grid, SolverOptions, StudyOptions
from rulenmf.options.methods import METHODS
from rulenmf.pipeline.problem import Problem
from rulenmf.studies.labels import read_labels
from rulenmf.studies.models import Setting

# Seeds vary fastest, so that the table's rows are finished one by one.
AXES = ("k", "method", "grouping", "optimizer", "lam", "c", "margin", "seed")


def k_name(k: FactorCount) -> str:
    """`3`, or `1 old + 2 young`. Equal values of k have equal names."""
    return str(k) if isinstance(k, int) else " + ".join(f"{k[label]} {label}" for label in sorted(k))


def plan(problem: Problem, study: StudyOptions) -> list[Setting]:
    """Every distinct setting, checked. The problem must have been built with this study."""
    if study.predict:
        read_labels(study, problem.scope, problem.limits)
    settings: dict[tuple[str, SolverOptions], Setting] = {}
    checked = set()
    for setting in _expand(problem, study.grid):
        k, solver = setting.k, setting.solver
        settings.setdefault((k_name(k), solver), setting)
        if (kind := (k_name(k), solver.method, solver.grouping, solver.optimizer)) not in checked:
            checked.add(kind)
            try:
                problem.with_setting(k, solver)
            except InputError as error:
                raise error.within(f"grid, at k = {k_name(k)} with {solver.method}: ", "grid") from None
    return list(settings.values())


def _expand(problem: Problem, grid: Grid) -> Iterator[Setting]:
    base = problem.task.solver
    if grid.lam is not None or grid.c is not None:
        base = base.model_copy(update={"lam": None, "c": None})
    own: dict[str, Any] = {"k": problem.task.k, **dict(base)}
    no_rules = problem.rules is None and problem.mining is None
    ungrouped = problem.groups is not None or problem.target is not None or no_rules
    for values in product(*(getattr(grid, axis) or [own[axis]] for axis in AXES)):
        chosen = dict(zip(AXES, values, strict=True))
        for axis in METHODS[chosen["method"]].ignored_options | ({"grouping"} if ungrouped else set()):
            chosen[axis] = SolverOptions.model_fields[axis].default
        k = chosen.pop("k")
        yield Setting(k=k, solver=base.model_copy(update=chosen))
