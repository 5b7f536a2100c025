"""A job's result in Postgres."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, get_args

from numpy.typing import NDArray
from sqlalchemy.orm import Session

from rulenmf.core.measures import shares
from rulenmf.core.progress import Progress
from rulenmf.results.model import Analysis, Result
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
MODEL_ARRAYS: tuple[ArrayName, ...] = ("G",)  # with the result, they make the fitted model


def save(
    session: Session,
    job: Job,
    analysis: Analysis,
    assessment: Assessment | None,
    watched: Path | None = None,
    *,
    resumed: bool = False,
) -> bool:
    """Store the result and end the job, together. False, with nothing stored, if the lease was lost.

    No quota refuses a finished result. Raises DiskFullError if the `watched` disk has no room for it.
    """
    disk.require_space(session, watched, sum(array.nbytes for array in analysis.arrays.values()))
    blobs, metrics = Blobs(session, job, watched), analysis.result.metrics
    blobs.put_json(
        "names", {"row_ids": analysis.row_ids, "columns": analysis.columns, "arrays": list(analysis.arrays)}
    )
    for name, array in analysis.arrays.items():
        blobs.put_array(name, array)
    stored = JobResult(
        job_id=job.id,
        document=analysis.result.model_dump(mode="json"),
        assessment=assessment and assessment.model_dump(mode="json"),
    )
    # The job's row is locked last, so a worker that freezes while it writes arrays blocks no one.
    done = Progress("done", metrics.iterations, metrics.objective)._asdict() | {"resumed": resumed}
    if not transitions.succeed(session, job, done):
        session.rollback()
        return False
    session.add(stored)
    session.flush()
    return True


def load_result(session: Session, job: Job) -> Result:
    """The result document. Like the other loaders, it raises ConflictError unless the job succeeded."""
    _require_success(job)
    return Result.model_validate(session.get_one(JobResult, job.id).document)


def load_names(session: Session, job: Job) -> tuple[list[str] | None, list[str]]:
    """The ids of X's rows, if it has any, and the names of its columns."""
    _require_success(job)
    names = Blobs(session, job).get_json("names")
    return names["row_ids"], names["columns"]


def load_array(session: Session, job: Job, name: ArrayName, rows: slice | None = None) -> NDArray[Any]:
    """One array of the result. Raises NotFoundError if the job has none of that name."""
    _require_success(job)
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


def _require_success(job: Job) -> None:
    if job.status == "failed":
        raise ConflictError(f"The job has no result, because it failed. {job.error}")
    if job.status != "succeeded":
        raise ConflictError(f"The job has no result, because it is {job.status}.")
