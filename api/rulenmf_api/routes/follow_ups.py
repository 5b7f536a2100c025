"""What follows a job: validating it on another cohort, comparing it with another, and running it again."""

import logging
from typing import Annotated

from fastapi import Query, Request, Response
from pydantic_core import to_json

from rulenmf.results import export
from rulenmf.results.comparison import Comparison
from rulenmf.results.export.follow_ups import rows_frame
from rulenmf.results.methods import methods
from rulenmf.results.validation import ValidationWithRows
from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import FormBody, JsonBody, idempotency, read_either, read_json
from rulenmf_api.report.follow_ups import render_comparison
from rulenmf_api.routes.common import IdempotencyKey, attachment, v1_router
from rulenmf_api.routes.results import load_of_job
from rulenmf_api.service import Caller, TheService
from rulenmf_api.streaming import streamed
from rulenmf_api.transforming import VALIDATION_BODY, new_rows_of
from rulenmf_store import comparisons, jobs, results, submissions, validations
from rulenmf_store.access import readable
from rulenmf_store.idempotency import NO_KEY, Idempotency
from rulenmf_store.logs import log_context
from rulenmf_store.models import Job, Session
from rulenmf_store.spec import FactorNaming, ValidationFields, ValidationRequest

log = logging.getLogger(__name__)
router = v1_router("jobs", tag="follow-ups")

Earlier = Annotated[str, Query(description="The id of the job to compare with")]


@router.post("/{job_id}/validate", status_code=202, openapi_extra=VALIDATION_BODY)
async def validate_job(
    request: Request,
    response: Response,
    service: TheService,
    user: Caller,
    job_id: str,
    idempotency_key: IdempotencyKey = None,
) -> schemas.Job:
    """Queue a test of this job's factors and rules on another cohort. The reply is a job of its own."""
    result = await load_of_job(service, user, job_id, results.load_result)

    def submit(body: JsonBody | FormBody) -> Job:
        once = idempotency(idempotency_key, body, f"validate {job_id}")
        fields, sources = new_rows_of(
            service, user, body, result.preparation, ValidationRequest, ValidationFields
        )
        return validations.submit(service.database, service.settings, user, job_id, fields, sources, once)

    async with read_either(request, service.settings) as body:
        return _queued(service, response, await service.intake(lambda: submit(body())))


@router.get("/{job_id}/validation", response_model=ValidationWithRows)
async def get_validation(service: TheService, user: Caller, job_id: str) -> Response:
    """What a job that `validate` made has found. 409 unless it succeeded."""
    found = await load_of_job(service, user, job_id, validations.load_validated)
    return await streamed(service, lambda: [to_json(found.as_dict())], "application/json")


@router.get("/{job_id}/validation/rows", response_class=Response, responses=openapi.files("text/csv"))
async def download_validated_rows(service: TheService, user: Caller, job_id: str) -> Response:
    """Each new row's fit, whether it is unusual, and its shares."""
    found = await load_of_job(service, user, job_id, validations.load_validated)
    frame = rows_frame(found.arrays, found.row_ids)
    return await streamed(service, lambda: export.csv_pieces(frame), "text/csv", "rows.csv")


@router.get("/{job_id}/comparison")
async def compare_jobs(service: TheService, user: Caller, job_id: str, earlier: Earlier) -> Comparison:
    """Which of this job's factors match the earlier job's, are new, are lost, or have split or merged."""
    return await service.heavy_query(lambda session: comparisons.compare(session, user, job_id, earlier))


@router.get("/{job_id}/comparison/report", response_class=Response, responses=openapi.files("text/html"))
async def download_comparison(service: TheService, user: Caller, job_id: str, earlier: Earlier) -> Response:
    """The comparison as one HTML file."""

    def render(session: Session) -> str:
        titles = jobs.titles(session, [readable(session, Job, user, each) for each in (earlier, job_id)])
        return render_comparison(comparisons.compare(session, user, job_id, earlier), *titles)

    return attachment((await service.heavy_query(render)).encode(), "text/html", "comparison.html")


@router.patch("/{job_id}/factors", openapi_extra=openapi.body(FactorNaming))
async def name_factors(
    request: Request, service: TheService, user: Caller, job_id: str
) -> schemas.NamedFactors:
    """Name the factors, or carry an earlier job's names over. The result and its exports then show them."""
    naming = await read_json(request, FactorNaming)
    factors = await service.heavy_query(
        lambda session: comparisons.name_factors(session, user, job_id, naming)
    )
    return schemas.NamedFactors(names=[factor.name for factor in factors])


@router.post("/{job_id}/rerun", status_code=202)
async def rerun_job(
    response: Response, service: TheService, user: Caller, job_id: str, idempotency_key: IdempotencyKey = None
) -> schemas.Job:
    """Run one of your jobs again, on its stored tables. Equal `record.numbers_sha256` means equal numbers."""
    once = Idempotency(idempotency_key, f"rerun {job_id}".encode()) if idempotency_key else NO_KEY
    job = await service.query(submissions.rerun, service.settings, user, job_id, once)
    return _queued(service, response, job)


@router.get("/{job_id}/methods", response_class=Response, responses=openapi.files("text/plain"))
async def download_methods(service: TheService, user: Caller, job_id: str) -> Response:
    """A paragraph for a paper's methods section, with the works to cite."""
    result = await load_of_job(service, user, job_id, results.load_result)
    return attachment(methods(result).as_text().encode(errors="replace"), "text/plain", "methods.txt")


def _queued(service: TheService, response: Response, job: Job) -> schemas.Job:
    service.sweeper.wake_workers()
    with log_context(job_id=job.id):
        log.info("job accepted")
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return schemas.job_reply(job)
