"""What a job that succeeded gives: its result, its arrays, and the loadings of new rows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import numpy as np
from fastapi import Depends, Query, Request, Response
from numpy.typing import NDArray
from pydantic_core import to_json

from rulenmf.errors import InputError
from rulenmf.results import export
from rulenmf.results.export.frames import array_headers
from rulenmf.results.model import COLUMN_ARRAYS, Analysis, Result
from rulenmf.results.validation import Validation
from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import read_either
from rulenmf_api.report import REPORT_ARRAYS, render_report
from rulenmf_api.report.follow_ups import render_validation
from rulenmf_api.routes.common import attachment, v1_router
from rulenmf_api.service import Caller, Service, TheService
from rulenmf_api.streaming import streamed
from rulenmf_api.transforming import TRANSFORM_BODY, beside_values, transform_rows
from rulenmf_store import access, jobs, results, validations
from rulenmf_store.models import Job, Session
from rulenmf_store.results import ArrayName

T = TypeVar("T")
Format = Literal["json", "csv", "npy"]
if TYPE_CHECKING:
    DownloadFormat = str
else:
    DownloadFormat = Literal[tuple(export.EXPORTERS)]

router = v1_router("jobs", tag="results")

_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv", "npy": "application/octet-stream"}
_ARRAY_FILES = openapi.files(_MEDIA_TYPES["csv"], _MEDIA_TYPES["npy"])
_DOWNLOADS = openapi.files(*(each.media_type for each in export.EXPORTERS.values()))


async def _rows(
    start: Annotated[int, Query(ge=0, description="The first row, counting from 0")] = 0,
    stop: Annotated[int | None, Query(ge=0, description="The row after the last; by default the end")] = None,
) -> slice:
    if stop is not None and stop < start:
        raise InputError(f"stop ({stop:,}) lies before start ({start:,}).", field="stop")
    return slice(start, stop)


Rows = Annotated[slice, Depends(_rows)]


@router.get("/{job_id}/result")
async def get_result(service: TheService, user: Caller, job_id: str) -> Result:
    """409 unless the job succeeded."""
    return await service.query(
        lambda session: results.load_result(session, access.readable(session, Job, user, job_id))
    )


@router.get("/{job_id}/arrays/{name}", response_model=schemas.Cells, responses=_ARRAY_FILES)
async def get_array(
    service: TheService, user: Caller, job_id: str, name: ArrayName, rows: Rows, format: Format = "json"
) -> Response:
    """JSON and CSV keep the names of rows and columns."""

    def load(session: Session, job: Job) -> tuple[NDArray[Any], list[str] | None]:
        names = None if format == "npy" else results.load_names(session, job)[name in COLUMN_ARRAYS]
        return results.load_array(session, job, name, rows), names and names[rows]

    array, ids = await load_of_job(service, user, job_id, load)
    has_names = name.startswith(("amounts", "batch_effects"))
    result = await load_of_job(service, user, job_id, results.load_result) if has_names else None
    return await _array_response(service, name, array, ids, format, rows.start, result)


@router.get("/{job_id}/row_ids", response_model=schemas.RowIds)
async def get_row_ids(service: TheService, user: Caller, job_id: str, rows: Rows) -> Response:
    """The names that go with the rows of an array in the format npy."""
    ids, _ = await load_of_job(service, user, job_id, results.load_names)
    return await streamed(service, lambda: [to_json({"row_ids": ids and ids[rows]})], "application/json")


@router.get("/{job_id}/rules", response_class=Response, responses=openapi.files("text/plain"))
async def download_rules(service: TheService, user: Caller, job_id: str) -> Response:
    """The job's rules, mined ones too, as a file to edit and send again."""
    result = await load_of_job(service, user, job_id, results.load_result)
    return attachment((await service.heavy(export.rules_text, result)).encode(), "text/plain", "rules.txt")


@router.get("/{job_id}/download", response_class=Response, responses=_DOWNLOADS)
async def download_result(
    service: TheService, user: Caller, job_id: str, format: DownloadFormat = "zip"
) -> Response:
    """The result as one file for another tool. `zip` holds all of it, as CSV and JSON."""
    exporter = export.EXPORTERS[format]

    def load(session: Session, job: Job) -> Analysis:
        exporter.check(results.load_result(session, job))
        if exporter.has_rows:
            return results.load_analysis(session, job)
        return results.load_analysis(session, job, ["G"], with_ids=False)

    analysis = await load_of_job(service, user, job_id, load)
    return await streamed(service, lambda: exporter.write(analysis), exporter.media_type, exporter.file_name)


@router.get("/{job_id}/report", response_class=Response, responses=openapi.files("text/html"))
async def download_report(
    service: TheService,
    user: Caller,
    job_id: str,
    ids: Annotated[bool, Query(description="False leaves out the ids of rows and units")] = True,
) -> Response:
    """The factors in words and figures, as one HTML file that needs no other."""
    if found := await load_of_job(service, user, job_id, _validation_with_title):
        return attachment(render_validation(*found).encode(errors="replace"), "text/html", "report.html")

    def load(session: Session, job: Job) -> tuple[Analysis, str]:
        return results.load_analysis(session, job, REPORT_ARRAYS), jobs.titles(session, [job])[0]

    analysis, title = await load_of_job(service, user, job_id, load)
    page = await service.heavy(lambda: render_report(analysis, title, ids=ids).encode())
    return attachment(page, "text/html", "report.html" if ids else "report-without-ids.html")


def _validation_with_title(session: Session, job: Job) -> tuple[Validation, str] | None:
    return (
        (validations.load_validation(session, job), jobs.titles(session, [job])[0]) if job.validates else None
    )


@router.post(
    "/{job_id}/transform",
    response_model=schemas.Transformed,
    responses=_ARRAY_FILES,
    openapi_extra=TRANSFORM_BODY,
)
async def transform(
    request: Request,
    service: TheService,
    user: Caller,
    job_id: str,
    format: Format = "json",
    array: Annotated[Literal["F", "shares"], Query(description="What `values`, or the file, holds")] = "F",
) -> Response:
    """New rows onto this job's factors. Columns are matched by name. Only JSON has the fits and warnings."""
    analysis = await load_of_job(service, user, job_id, results.load_model)
    async with read_either(request, service.settings) as body:
        new = await service.heavy(lambda: transform_rows(service, user, body(), analysis))
    more = await service.heavy(beside_values, new) if format == "json" else {}
    return await _array_response(service, array, getattr(new, array), new.row_ids, format, 0, **more)


async def load_of_job(service: Service, user: str, job_id: str, load: Callable[[Session, Job], T]) -> T:
    """`load`, of a job that the user may read."""
    return await service.heavy_query(
        lambda session: load(session, access.readable(session, Job, user, job_id))
    )


async def _array_response(
    service: Service,
    name: str,
    array: NDArray[Any],
    ids: list[str] | None,
    format: Format,
    first: int,
    result: Result | None = None,
    **more: Any,
) -> Response:
    """`ids` name the array's rows, which for G are X's columns. `first` is the position of its first row."""

    def pieces() -> export.Pieces:
        if format == "npy":
            return export.npy_pieces(array)
        if format == "csv":
            return export.csv_pieces(export.array_frame(name, array, ids, ids or [], first, result))
        names = {"columns": array_headers(name, array.shape[1], result), "row_ids": ids}
        return export.json_pieces(array.view(np.int8) if array.dtype == np.bool_ else array, names | more)

    return await streamed(
        service, pieces, _MEDIA_TYPES[format], None if format == "json" else f"{name}.{format}"
    )
