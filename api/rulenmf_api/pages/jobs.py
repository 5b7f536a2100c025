"""The list of jobs, and a job's page: its progress, and then its report."""

from typing import Any, Literal

from fastapi import Request, Response
from sqlalchemy import or_
from sqlalchemy.orm import Session

from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page, redirect
from rulenmf_api.report import report_context
from rulenmf_api.routes import jobs, results
from rulenmf_api.routes.common import Paging, Wait, rename, titles
from rulenmf_api.schemas import job_reply
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, workers
from rulenmf_store.models import Job, Study
from rulenmf_store.results import load_analysis
from rulenmf_store.spec import Naming

router = page_router()

router.get("/jobs/{job_id}/report")(results.download_report)
router.get("/jobs/{job_id}/download")(results.download_result)
router.get("/jobs/{job_id}/rules")(results.download_rules)


@router.get("/")
async def job_list(request: Request, service: TheService, user: Caller, paging: Paging) -> Response:
    """A study's jobs are listed on its own page."""
    studies = access.visible(Study, user).with_only_columns(Study.id)
    query = access.visible(Job, user).where(or_(Job.study_id.is_(None), Job.study_id.not_in(studies)))

    def read(session: Session) -> dict[str, Any]:
        rows, older = access.page(session, Job, query, paging.cursor, paging.limit)
        return {"items": list(map(job_reply, rows)), "titles": titles(session, rows), "older": older}

    return page(request, "list.html", kind="jobs", paging=paging, **await service.query(read))


@router.get("/jobs/{job_id}")
async def job_page(
    request: Request, service: TheService, user: Caller, job_id: str, wait: Wait = 0
) -> Response:
    job = await jobs.get_job(service, user, job_id, wait)

    def read(session: Session) -> dict[str, Any]:
        row = access.readable(session, Job, user, job_id)
        found: dict[str, Any] = {"job": job, "title": titles(session, [row])[0]}
        if job.status == "succeeded":
            return found | {"analysis": load_analysis(session, row)}
        return found | {"workers": workers.count_alive(session)}

    if job.status != "succeeded":
        return page(request, "job.html", **await service.query(read))
    found = await service.heavy_query(read)
    return await service.heavy(
        lambda: page(request, "job.html", **found, **report_context(found["analysis"]))
    )


@router.post("/jobs/{job_id}/cancel")
async def cancel_job(service: TheService, user: Caller, job_id: str) -> Response:
    job = await jobs.cancel_job(service, user, job_id)
    return redirect(f"/jobs/{job.id}")


@router.post("/jobs/{job_id}/share")
async def share_job(
    service: TheService, user: Caller, job_id: str, shared: bool, then: Literal["list", "item"] = "item"
) -> Response:
    job = await service.query(lambda session: rename(session, Job, user, job_id, Naming(shared=shared)))
    return redirect("/" if then == "list" else f"/jobs/{job.id}")


@router.post("/jobs/{job_id}/delete")
async def delete_job(service: TheService, user: Caller, job_id: str) -> Response:
    await jobs.delete_job(service, user, job_id)
    return redirect("/")
