"""Submitting jobs and following them."""

from collections.abc import Sequence
from typing import cast
from uuid import UUID

from fastapi import Request, Response

from rulenmf.pipeline.dry_run import DryRun
from rulenmf_api import openapi, schemas
from rulenmf_api.routes.common import IdempotencyKey, NewNaming, Paging, Search, Wait, submit_body, v1_router
from rulenmf_api.schemas import Page, job_reply
from rulenmf_api.service import Caller, TheService
from rulenmf_api.submitting import accept, dry_run
from rulenmf_store import access, jobs
from rulenmf_store.models import OPEN, Job, Session, Status
from rulenmf_store.spec import JobRequest, Naming

router = v1_router("jobs")


@router.post("", status_code=202, openapi_extra=submit_body(JobRequest))
async def submit_job(
    request: Request,
    response: Response,
    service: TheService,
    user: Caller,
    idempotency_key: IdempotencyKey = None,
) -> schemas.Job:
    """Check a job whole, and queue it. A job that is accepted is never lost."""
    job = cast(Job, await accept(request, service, user, JobRequest, idempotency_key))
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job_reply(job)


@router.post("/dry-run", openapi_extra=submit_body(JobRequest))
async def dry_run_job(request: Request, service: TheService, user: Caller) -> DryRun:
    """Check a job and show what it would work on. Takes what submitting takes, and stores nothing."""
    return await dry_run(request, service, user, JobRequest)


@router.get("")
async def list_jobs(
    service: TheService,
    user: Caller,
    paging: Paging,
    search: Search,
    status: Status | None = None,
    study_id: UUID | None = None,
    kind: jobs.Kind = "fit",
) -> Page[schemas.JobEntry]:
    """Yours, and those shared with the lab. Validations are listed only if `kind` asks for them."""

    def read(session: Session) -> Page[schemas.JobEntry]:
        return jobs_page(session, *jobs.list_jobs(session, user, paging, search, status, study_id, kind=kind))

    return await service.query(read)


def jobs_page(session: Session, rows: Sequence[Job], cursor: str | None) -> Page[schemas.JobEntry]:
    """The rows, each with the name of its table."""
    named = zip(rows, jobs.table_names(session, rows), strict=True)
    return Page(
        items=[schemas.JobEntry.of(row, **row.setting, table=name) for row, name in named], next=cursor
    )


@router.get("/{job_id}")
async def get_job(service: TheService, user: Caller, job_id: str, wait: Wait = 0) -> schemas.Job:
    """Its status and progress. With `wait`, the reply comes as soon as the job ends."""

    def read(session: Session) -> Job:
        return access.readable(session, Job, user, job_id)

    job = await service.database.look_up(read)
    if wait and job.status in OPEN:
        await service.waiter.until_ended(job.id, wait)
        job = await service.database.look_up(read)
    return job_reply(job)


@router.patch("/{job_id}", openapi_extra=openapi.body(Naming))
async def change_job(service: TheService, user: Caller, job_id: str, naming: NewNaming) -> schemas.Job:
    """Rename it, or share it read-only with the lab."""
    return job_reply(await service.query(access.rename, Job, user, job_id, naming))


@router.post("/{job_id}/cancel")
async def cancel_job(service: TheService, user: Caller, job_id: str) -> schemas.Job:
    """A job that has already ended stays as it is. The admin can cancel anyone's."""
    job = await service.query(jobs.cancel, user, job_id)
    return job_reply(job) if access.may_read(job, user) else schemas.redacted_job_reply(job)


@router.delete("/{job_id}", status_code=204)
async def delete_job(service: TheService, user: Caller, job_id: str) -> None:
    """With its input and its result. A running job stops."""
    await service.query(jobs.delete, Job, user, job_id)
