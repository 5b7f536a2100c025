"""What a job that succeeded gives: its result, its arrays, and the loadings of new rows."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from fastapi import Request, Response
from numpy.typing import NDArray
from pydantic_core import to_json

from rulenmf.results import export
from rulenmf.results.model import Analysis, Result
from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import read_either
from rulenmf_api.report import render_report
from rulenmf_api.routes.common import attachment, v1_router
from rulenmf_api.service import Caller, Service, TheService
from rulenmf_api.transforming import TRANSFORM_BODY, transform_rows
from rulenmf_store import access, jobs, results
from rulenmf_store.models import Job, Session
from rulenmf_store.results import ArrayName

T = TypeVar("T")
Format = Literal["json", "csv", "npy"]
if TYPE_CHECKING:
    DownloadFormat = str
else:
    DownloadFormat = Literal[tuple(export.EXPORTERS)]

router = v1_router("jobs", tag="results")

_ARRAY_FILES = openapi.files("text/csv", "application/octet-stream")
_DOWNLOADS = openapi.files(*(each.media_type for each in export.EXPORTERS.values()))


@router.get("/{job_id}/result")
async def get_result(service: TheService, user: Caller, job_id: str) -> Result:
    """409 unless the job succeeded."""
    return await service.query(
        lambda session: results.load_result(session, access.readable(session, Job, user, job_id))
    )


@router.get("/{job_id}/arrays/{name}", response_model=schemas.Cells, responses=_ARRAY_FILES)
async def get_array(
    service: TheService, user: Caller, job_id: str, name: ArrayName, format: Format = "json"
) -> Response:
    """JSON and CSV keep the names of rows and columns."""

    def load(session: Session, job: Job) -> tuple[NDArray[Any], list[str] | None, list[str]]:
        return results.load_array(session, job, name), *results.load_names(session, job)

    loaded = await _load(service, user, job_id, load)
    return await service.heavy(_array_response, name, *loaded, format)


@router.get("/{job_id}/rules", response_class=Response, responses=openapi.files("text/plain"))
async def download_rules(service: TheService, user: Caller, job_id: str) -> Response:
    """The job's rules, mined ones too, as a file to edit and send again."""
    result = await _load(service, user, job_id, results.load_result)
    return attachment((await service.heavy(export.rules_text, result)).encode(), "text/plain", "rules.txt")


@router.get("/{job_id}/download", response_class=Response, responses=_DOWNLOADS)
async def download_result(
    service: TheService, user: Caller, job_id: str, format: DownloadFormat = "zip"
) -> Response:
    """The result as one file for another tool. `zip` holds all of it, as CSV and JSON."""
    exporter, analysis = export.EXPORTERS[format], await _load(service, user, job_id, results.load_analysis)
    return attachment(await service.heavy(exporter.write, analysis), exporter.media_type, exporter.file_name)


@router.get("/{job_id}/report", response_class=Response, responses=openapi.files("text/html"))
async def download_report(service: TheService, user: Caller, job_id: str) -> Response:
    """The factors in words and figures, as one HTML file that needs no other."""

    def load(session: Session, job: Job) -> tuple[Analysis, str]:
        return results.load_analysis(session, job), jobs.titles(session, [job])[0]

    analysis, title = await _load(service, user, job_id, load)
    page = await service.heavy(lambda: render_report(analysis, title).encode())
    return attachment(page, "text/html", "report.html")


@router.post(
    "/{job_id}/transform",
    response_model=schemas.Transformed,
    responses=_ARRAY_FILES,
    openapi_extra=TRANSFORM_BODY,
)
async def transform(
    request: Request, service: TheService, user: Caller, job_id: str, format: Format = "json"
) -> Response:
    """New rows onto this job's factors. Columns are matched by name. Only JSON carries the warnings."""

    def load(session: Session, job: Job) -> tuple[Result, NDArray[Any]]:
        return results.load_result(session, job), results.load_array(session, job, "G")

    result, G = await _load(service, user, job_id, load)
    async with read_either(request, service.settings) as body:
        new = await service.heavy(lambda: transform_rows(service, user, body(), result, G))
    more = {"membership": new.membership.astype(int).tolist(), "warnings": new.warnings}
    return await service.heavy(_array_response, "F", new.F, new.row_ids, [], format, **more)


async def _load(service: Service, user: str, job_id: str, load: Callable[[Session, Job], T]) -> T:
    return await service.heavy_query(
        lambda session: load(session, access.readable(session, Job, user, job_id))
    )


def _array_response(
    name: str, array: NDArray[Any], row_ids: list[str] | None, columns: list[str], format: Format, **more: Any
) -> Response:
    if format == "npy":
        file = io.BytesIO()
        np.save(file, array, allow_pickle=False)
        return attachment(file.getvalue(), "application/octet-stream", f"{name}.npy")
    frame = export.array_frame(name, array, row_ids, columns)
    if format == "csv":
        return attachment(export.to_csv(frame), "text/csv", f"{name}.csv")
    names = {"columns": list(frame.columns), "row_ids": columns if name == "G" else row_ids}
    return Response(
        to_json({**names, "values": frame.to_numpy().tolist(), **more}), media_type="application/json"
    )
