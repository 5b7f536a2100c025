"""What a study's member measures after its own fit."""

from rulenmf.core.progress import OnProgress, in_stage
from rulenmf.errors import InputError
from rulenmf.options import StudyOptions
from rulenmf.pipeline.problem import Problem
from rulenmf.results.model import Analysis
from rulenmf.studies.models import Assessment
from rulenmf.studies.planning import k_name


def assess(
    problem: Problem, study: StudyOptions, analysis: Analysis, *, on_progress: OnProgress | None = None
) -> Assessment:
    """The held-out error if the grid varies k, and each label's AUPRC if there are labels to predict."""
    # Imported here, so that the API plans and summarizes without scikit-learn and Numba.
    from rulenmf.studies.holdout import held_out_error
    from rulenmf.studies.prediction import cross_validate

    error = None
    if len({k_name(k) for k in study.grid.k or ()}) > 1:
        report = in_stage("held-out cells", on_progress)
        error = held_out_error(problem.X, analysis.result.k, analysis.result.solver, report)
    if not study.predict:
        return Assessment(held_out_error=error)
    assert problem.study == study, "otherwise the labels to predict are still in X"
    try:
        auprc, raw_auprc = cross_validate(problem, study, in_stage("prediction", on_progress))
    except InputError as refusal:
        warning = f"Prediction was left out, because the rows of one fold could not be fitted. {refusal}"
        return Assessment(held_out_error=error, warnings=[warning])
    return Assessment(held_out_error=error, auprc=auprc, raw_auprc=raw_auprc, warnings=_blind_spots(problem))


def _blind_spots(problem: Problem) -> list[str]:
    listed = problem.rules is not None and any(spec.rows is not None for spec in problem.rules.specs)
    if not listed and problem.target is None:
        return []
    return [
        "Lists of rows and your own target are applied to the test rows as given. If they were made from the "
        "labels being predicted, the AUPRC is too high."
    ]
