"""The list of jobs, and a job's page: its progress, and then its report."""

from typing import Any

from fastapi import Request, Response

from rulenmf.results.export import EXPORTERS
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page
from rulenmf_api.report import REPORT_ARRAYS, report_context
from rulenmf_api.routes import results
from rulenmf_api.routes.common import Paging, Wait
from rulenmf_api.routes.jobs import get_job
from rulenmf_api.schemas import job_reply
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, jobs, workers
from rulenmf_store.models import Job, Session
from rulenmf_store.results import load_analysis

router = page_router()

router.get("/jobs/{job_id}/report")(results.download_report)
router.get("/jobs/{job_id}/download")(results.download_result)
router.get("/jobs/{job_id}/rules")(results.download_rules)


@router.get("/")
async def job_list(request: Request, service: TheService, user: Caller, paging: Paging) -> Response:
    """A study's jobs are listed on its own page."""
    rows, older = await service.query(jobs.list_jobs, user, paging, jobs.Search(), outside_studies=True)
    found = {"items": list(map(job_reply, rows)), "titles": await service.query(jobs.titles, rows)}
    return page(request, "list.html", kind="jobs", paging=paging, older=older, **found)


@router.get("/jobs/{job_id}")
async def job_page(
    request: Request, service: TheService, user: Caller, job_id: str, wait: Wait = 0
) -> Response:
    """Its progress while it runs, and then its report or the reason why it has none."""
    job = await get_job(service, user, job_id, wait)

    def read(session: Session) -> dict[str, Any]:
        row = access.readable(session, Job, user, job_id)
        found: dict[str, Any] = {"job": job, "title": jobs.titles(session, [row])[0]}
        if job.status == "succeeded":
            return found | {"analysis": load_analysis(session, row, REPORT_ARRAYS, with_ids=False)}
        return found | {"workers": workers.count_alive(session)}

    if job.status != "succeeded":
        return page(request, "job.html", **await service.query(read))
    found = await service.heavy_query(read)
    return await service.heavy(
        lambda: page(request, "job.html", **found, EXPORTERS=EXPORTERS, **report_context(found["analysis"]))
    )
