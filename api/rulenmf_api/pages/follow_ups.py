"""The pages that follow a job: validating it, comparing it with another, and naming its factors."""

from typing import Any
from uuid import uuid4

from fastapi import Depends, Request, Response

from rulenmf.core.validation import checked
from rulenmf.errors import InputError
from rulenmf_api.pages.downloads import named_after_job
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page, redirect, redirect_with_notice
from rulenmf_api.problems import describe
from rulenmf_api.report.follow_ups import WORDS
from rulenmf_api.routes import follow_ups
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, comparisons, jobs, results, validations
from rulenmf_store.errors import QueueFullError, QuotaExceededError
from rulenmf_store.models import Job, Session
from rulenmf_store.spec import FactorNaming

router = page_router()

_NAMED = [Depends(named_after_job)]
router.get("/jobs/{job_id}/validation/rows", dependencies=_NAMED)(follow_ups.download_validated_rows)
router.get("/jobs/{job_id}/comparison/report", dependencies=_NAMED)(follow_ups.download_comparison)
router.get("/jobs/{job_id}/methods", dependencies=_NAMED)(follow_ups.download_methods)

_OTHER_JOBS = access.Paging(None, 200)


@router.get("/jobs/{job_id}/validate")
async def validation_form(request: Request, service: TheService, user: Caller, job_id: str) -> Response:
    """The form for a new cohort, and the job's validations so far."""
    return await _form_page(request, service, user, job_id)


@router.post("/jobs/{job_id}/validate")
async def validate(
    request: Request, service: TheService, user: Caller, job_id: str, key: str = ""
) -> Response:
    """`key` makes a double click harmless."""
    try:
        job = await follow_ups.validate_job(request, Response(), service, user, job_id, key[:64] or None)
    except (InputError, QueueFullError, QuotaExceededError) as error:
        typed = {name: value for name, value in (await request.form()).items() if isinstance(value, str)}
        return await _form_page(request, service, user, job_id, typed, error)
    return redirect(f"/jobs/{job.id}")


async def _form_page(
    request: Request,
    service: TheService,
    user: str,
    job_id: str,
    typed: dict[str, str] | None = None,
    error: Exception | None = None,
) -> Response:
    def read(session: Session) -> dict[str, Any]:
        job = access.readable(session, Job, user, job_id)
        earlier = validations.of_job(session, user, job)
        return {
            **_about(session, job),
            "design": results.load_result(session, job).design,
            "earlier": list(zip(earlier, jobs.titles(session, earlier), strict=True)),
        }

    problem, found = error and describe(error), await service.heavy_query(read)
    status = problem.status if problem else 200
    return page(
        request, "validate.html", status, **found, problem=problem, typed=typed or {}, key=uuid4().hex
    )


@router.get("/jobs/{job_id}/compare")
async def compare(
    request: Request, service: TheService, user: Caller, job_id: str, earlier: str = ""
) -> Response:
    """The factors with their names, and against those of an `earlier` job if one is chosen."""

    def read(session: Session) -> dict[str, Any]:
        job = access.readable(session, Job, user, job_id)
        listed = jobs.list_jobs(session, user, _OTHER_JOBS, jobs.Search(), "succeeded", outside_studies=True)[
            0
        ]
        others = [each for each in listed if each.id != job.id]
        found = _about(session, job) | {"earlier": earlier, "comparison": None, "problem": None}
        found["factors"] = results.load_result(session, job).factors
        found["others"] = list(zip(others, jobs.titles(session, others), strict=True))
        if earlier:
            found["titles"] = jobs.titles(session, [access.readable(session, Job, user, earlier), job])
            try:
                found["comparison"] = comparisons.compare(session, user, job_id, earlier)
            except InputError as error:
                found["problem"] = describe(error)
        return found

    return page(request, "compare.html", **await service.heavy_query(read), **WORDS)


@router.post("/jobs/{job_id}/names")
async def name_factors(
    request: Request, service: TheService, user: Caller, job_id: str, then: str = "/"
) -> Response:
    """Either `carry_from`, or a field for each factor, named by its number."""
    async with request.form(max_files=0) as form:
        names = {name: str(value).strip() or None for name, value in form.items() if name.isdecimal()}
        naming = checked(FactorNaming, {"names": names, "carry_from": form.get("carry_from")})
    await service.heavy_query(lambda session: comparisons.name_factors(session, user, job_id, naming))
    return redirect_with_notice(then, "named")


@router.post("/jobs/{job_id}/rerun")
async def rerun(service: TheService, user: Caller, job_id: str) -> Response:
    """The same job again, unchanged."""
    return redirect(f"/jobs/{(await follow_ups.rerun_job(Response(), service, user, job_id)).id}")


def _about(session: Session, job: Job) -> dict[str, Any]:
    return {"job": job, "title": jobs.titles(session, [job])[0]}
