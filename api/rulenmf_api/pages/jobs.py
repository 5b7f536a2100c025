"""The list of jobs, and a job's page: its progress, and then its report."""

from typing import Any, Literal

from fastapi import Depends, Request, Response

from rulenmf.results.export import EXPORTERS
from rulenmf_api.pages.downloads import named_after_job
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.progress import STEPS, step_of
from rulenmf_api.pages.rendering import page
from rulenmf_api.report import REPORT_ARRAYS, report_context
from rulenmf_api.report.follow_ups import WORDS
from rulenmf_api.routes import results
from rulenmf_api.routes.common import Paging, Search, Wait
from rulenmf_api.routes.jobs import get_job, jobs_page
from rulenmf_api.schemas import JobEntry, Page
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, jobs, validations, workers
from rulenmf_store.models import Job, Session, Status
from rulenmf_store.results import load_analysis

router = page_router()

_NAMED = [Depends(named_after_job)]
router.get("/jobs/{job_id}/report", dependencies=_NAMED)(results.download_report)
router.get("/jobs/{job_id}/download", dependencies=_NAMED)(results.download_result)
router.get("/jobs/{job_id}/rules", dependencies=_NAMED)(results.download_rules)


@router.get("/")
async def job_list(
    request: Request,
    service: TheService,
    user: Caller,
    paging: Paging,
    search: Search,
    status: Literal[Status, ""] = "",
) -> Response:
    """A study's jobs are listed on its own page."""

    def read(session: Session) -> Page[JobEntry]:
        found = jobs.list_jobs(
            session, user, paging, search, status or None, outside_studies=True, kind="all"
        )
        return jobs_page(session, *found)

    query = {"search": search.either, "status": status}
    return page(
        request, "list.html", kind="jobs", paging=paging, query=query, found=await service.query(read)
    )


@router.get("/jobs/{job_id}")
async def job_page(
    request: Request,
    service: TheService,
    user: Caller,
    job_id: str,
    wait: Wait = 0,
    row: str = "",
    covariate: str = "",
) -> Response:
    """Its progress while it runs, and then its report or the reason why it has none.

    The report looks up a `row`, and draws the shares by a `covariate`.
    """
    job = await get_job(service, user, job_id, wait)

    def read(session: Session) -> dict[str, Any]:
        stored = access.readable(session, Job, user, job_id)
        found: dict[str, Any] = {"job": job, "title": jobs.titles(session, [stored])[0]}
        found["table_name"] = jobs.table_names(session, [stored])[0]
        if job.status == "succeeded" and job.validates:
            return found | {"validation": validations.load_validation(session, stored), **WORDS}
        if job.status == "succeeded":
            return found | {"analysis": load_analysis(session, stored, REPORT_ARRAYS)}
        return found | {"workers": workers.count_alive(session), "step": step_of(job), "STEPS": STEPS}

    if job.status != "succeeded" or job.validates:
        return page(request, "job.html", **await service.query(read))
    found = await service.heavy_query(read)
    return await service.heavy(
        lambda: page(
            request,
            "job.html",
            **found,
            EXPORTERS=EXPORTERS,
            **report_context(found["analysis"], row=row, covariate=covariate),
        )
    )
