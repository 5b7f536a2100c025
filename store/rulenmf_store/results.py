"""A job's result in Postgres."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, get_args

from numpy.typing import NDArray
from sqlalchemy.orm import Session

from rulenmf.core.measures import shares
from rulenmf.core.progress import Progress
from rulenmf.results.comparison import with_names
from rulenmf.results.model import Analysis, Result
from rulenmf.results.validation import Validated
from rulenmf.studies import Assessment
from rulenmf_store import disk, transitions
from rulenmf_store.blobs import Blobs
from rulenmf_store.errors import ConflictError, NotFoundError
from rulenmf_store.models import Job, JobResult

ArrayName = Literal[
    "F",
    "G",
    "membership",
    "target",
    "shares",
    "marker_scores",
    "amounts",
    "amounts_low",
    "amounts_high",
    "row_fit",
    "batch_effects",
]


def save(
    session: Session,
    job: Job,
    found: Analysis | Validated,
    assessment: Assessment | None,
    watched: Path | None = None,
    *,
    resumed: bool = False,
) -> bool:
    """Store the result and end the job, together. False, with nothing stored, if the lease was lost.

    No quota refuses a finished result. Raises DiskFullError if the `watched` disk has no room for it.
    """
    disk.require_space(session, watched, sum(array.nbytes for array in found.arrays.values()))
    blobs, names = Blobs(session, job, watched), {"row_ids": found.row_ids, "arrays": list(found.arrays)}
    if isinstance(found, Analysis):
        document, metrics = found.result.model_dump(mode="json"), found.result.metrics
        names["columns"], last = found.columns, Progress("done", metrics.iterations, metrics.objective)
    else:
        document, last = found.validation.model_dump(mode="json"), Progress("done")
    blobs.put_json("names", names)
    for name, array in found.arrays.items():
        blobs.put_array(name, array)
    stored = JobResult(
        job_id=job.id, document=document, assessment=assessment and assessment.model_dump(mode="json")
    )
    # The job's row is locked last, so a worker that freezes while it writes arrays blocks no one.
    done = last._asdict() | {"resumed": resumed}
    if not transitions.succeed(session, job, done):
        session.rollback()
        return False
    session.add(stored)
    session.flush()
    return True


def load_result(session: Session, job: Job) -> Result:
    """With its owner's names. Like the other loaders, it raises ConflictError unless a fit succeeded."""
    _require_fit(job)
    result = Result.model_validate(session.get_one(JobResult, job.id).document)
    return with_names(result, {int(at): name for at, name in (job.factor_names or {}).items()})


def load_model(session: Session, job: Job) -> Analysis:
    """The result with the arrays that make its model, and nothing of its rows."""
    result, blobs = load_result(session, job), Blobs(session, job)
    arrays = {name: blobs.get_array(name) for name in result.model_arrays}
    return Analysis(result, arrays, None, result.preparation.columns)


def load_names(session: Session, job: Job) -> tuple[list[str] | None, list[str]]:
    """The ids of X's rows, if it has any, and the names of its columns."""
    _require_fit(job)
    names = Blobs(session, job).get_json("names")
    return names["row_ids"], names["columns"]


def load_array(session: Session, job: Job, name: ArrayName, rows: slice | None = None) -> NDArray[Any]:
    """One array of the result. Raises NotFoundError if the job has none of that name."""
    _require_fit(job)
    blobs = Blobs(session, job)
    try:
        return blobs.get_array(name) if rows is None else blobs.get_rows(name, rows)
    except NotFoundError:
        if name != "shares":  # release 0.1.0 stored none
            raise
        return shares(load_array(session, job, "F", rows), blobs.get_array("G"))


def load_analysis(
    session: Session, job: Job, only: Collection[ArrayName] = get_args(ArrayName), *, with_ids: bool = True
) -> Analysis:
    """The result with its arrays and names. Ask for no more than is needed: there may be millions of rows."""
    result, names = load_result(session, job), Blobs(session, job).get_json("names")
    held = {*names["arrays"], "shares"}
    columns, row_ids = names["columns"], names["row_ids"] if with_ids else None
    del names
    arrays = {
        name: load_array(session, job, name) for name in get_args(ArrayName) if name in held and name in only
    }
    return Analysis(result=result, arrays=arrays, row_ids=row_ids, columns=columns)


def _require_fit(job: Job) -> None:
    if job.validates is not None:
        raise ConflictError(
            "This job is a validation, so it has no factors of its own. Get its `validation`."
        )
    require_success(job)


def require_success(job: Job) -> None:
    """Raises a ConflictError that says why the job has no result."""
    if job.status == "failed":
        raise ConflictError(f"The job has no result, because it failed. {job.error}")
    if job.status != "succeeded":
        raise ConflictError(f"The job has no result, because it is {job.status}.")
