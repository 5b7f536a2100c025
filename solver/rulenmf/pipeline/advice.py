"""Advice after a guided fit, which makes no choice for the user."""

from collections.abc import Iterator

import numpy as np

from rulenmf.errors import numbered
from rulenmf.pipeline.problem import Problem
from rulenmf.results.measures import Evidence
from rulenmf.results.result_builder import Solution
from rulenmf.results.warnings import no_better_than_chance
from rulenmf.selection.kinds import kind_of_table


def advice(problem: Problem, solution: Solution, evidence: Evidence) -> Iterator[str]:
    solver, X = problem.task.solver, problem.X
    if not solver.traits.guided:
        return
    values = (X if isinstance(X, np.ndarray) else X.data).flat[:10_000]
    could_be_counts = not (np.nan_to_num(values) % 1).any()  # spares most tables the fit of their variance
    if (
        solver.loss == "auto"
        and could_be_counts
        and "poisson" in solver.traits.losses
        and (problem.kind or kind_of_table(X)).one_count
    ):
        yield (
            "The values vary as counts do, but were fitted with the squared loss, under which the largest "
            "columns and the deepest rows decide the factors. Set `loss` to poisson."
        )
    picked_out = np.isfinite(evidence.auc) & ~no_better_than_chance(evidence)
    failed = [
        (each.verdict, each.described_by) == ("unsupported", "covariates") for each in solution.verdicts or ()
    ]
    if failed and problem.mining is None and (lost := np.flatnonzero(picked_out & failed)).size:
        yield (
            f"The measurements do pick out the rows of {numbered('factor', lost)}, but not through the "
            "factor's share, which the verdict tests. Factors with similar profiles compete for shares, so "
            "editing one rule can change the verdict on another. Try fewer rules."
        )
