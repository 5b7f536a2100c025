"""What a study's member measures after its own fit."""

from typing import Any

from rulenmf.core.progress import OnProgress, in_stage
from rulenmf.errors import InputError
from rulenmf.options import StudyOptions
from rulenmf.pipeline.checks import total
from rulenmf.pipeline.problem import Problem
from rulenmf.results.model import Analysis, Result
from rulenmf.studies.models import Assessment
from rulenmf.studies.planning import k_name


def assess(
    problem: Problem, study: StudyOptions, analysis: Analysis, *, on_progress: OnProgress | None = None
) -> Assessment:
    """Stability, held-out scores if the grid varies k, and the AUPRC of any labels to predict."""
    # Imported here, so that the API plans and summarizes without scikit-learn and Numba.
    from rulenmf.pipeline.batch_correction import corrected
    from rulenmf.studies.prediction import cross_validate
    from rulenmf.studies.stability import split_half_stability

    found, warnings = (
        _compare_ks(
            corrected(problem, on_progress), study, analysis.result, in_stage("held-out cells", on_progress)
        ),
        [],
    )
    if problem.k_is_open:
        problem = problem.with_setting(analysis.result.k, problem.task.solver)
    found["stability"] = None  # set either way: the summary tells the members of 0.1.0 by its absence
    try:
        found["stability"] = split_half_stability(problem, in_stage("stability", on_progress))
    except InputError as refusal:
        warnings.append(f"Stability was left out, because half of the rows could not be fitted. {refusal}")
    if study.predict:
        assert problem.study == study, "otherwise the labels to predict are still in X"
        try:
            found["auprc"], found["raw_auprc"] = cross_validate(
                problem, study, in_stage("prediction", on_progress)
            )
            warnings += _blind_spots(problem)
        except InputError as refusal:
            warnings.append(f"Prediction was left out, because one fold could not be fitted. {refusal}")
    return Assessment(**found, warnings=warnings)


def _compare_ks(
    problem: Problem, study: StudyOptions, result: Result, report: OnProgress | None
) -> dict[str, Any]:
    from rulenmf.model import Observations
    from rulenmf.selection import choose_k
    from rulenmf.studies.holdout import held_out_error

    if len({k_name(k) for k in study.grid.k or ()}) < 2:
        return {}
    found: dict[str, Any] = {"held_out_error": held_out_error(problem.X, result.k, result.solver, report)}
    totals = {total(k) for k in study.grid.k or () if not isinstance(k, str)}
    if len(candidates := sorted(k for k in totals if k < min(problem.X.shape))) > 1:
        chosen = choose_k(
            Observations(problem.X, problem.units), problem.task.solver, None, report, kind=problem.kind
        )
        best, found["k_curve"], _ = chosen
        found |= {"best_k": best, "chosen_k": min(candidates, key=lambda k: (abs(k - best), -k))}
    return found


def _blind_spots(problem: Problem) -> list[str]:
    listed = problem.rules is not None and any(spec.rows is not None for spec in problem.rules.specs)
    if not listed and problem.target is None:
        return []
    return [
        "Lists of rows and your own target are applied to the test rows as given. If they were made from the "
        "labels being predicted, the AUPRC is too high."
    ]
