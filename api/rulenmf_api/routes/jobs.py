"""Submitting jobs and following them."""

from typing import cast
from uuid import UUID

from fastapi import Request, Response
from sqlalchemy.orm import Session

from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import read_json
from rulenmf_api.routes.common import (
    MAX_WAIT_SECONDS,
    IdempotencyKey,
    Paging,
    Wait,
    rename,
    submit_body,
    v1_router,
)
from rulenmf_api.schemas import Page, job_reply
from rulenmf_api.service import Caller, TheService
from rulenmf_api.submitting import accept
from rulenmf_store import access, retention, transitions
from rulenmf_store.errors import ConflictError
from rulenmf_store.models import OPEN, Job, Status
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


@router.get("")
async def list_jobs(
    service: TheService,
    user: Caller,
    paging: Paging,
    status: Status | None = None,
    study_id: UUID | None = None,
) -> Page[schemas.Job]:
    """Yours, and those shared with the lab."""
    filters = {name: value for name, value in (("status", status), ("study_id", study_id)) if value}
    query = access.visible(Job, user).filter_by(**filters)
    return await service.query(lambda session: paging.page(session, Job, query, job_reply))


@router.get("/{job_id}")
async def get_job(service: TheService, user: Caller, job_id: str, wait: Wait = 0) -> schemas.Job:
    def read(session: Session) -> Job:
        return access.readable(session, Job, user, job_id)

    job = await service.database.look_up(read)
    if wait and job.status in OPEN:
        await service.waiter.until_ended(job.id, min(wait, MAX_WAIT_SECONDS))
        job = await service.database.look_up(read)
    return job_reply(job)


@router.patch("/{job_id}", openapi_extra=openapi.body(Naming))
async def change_job(request: Request, service: TheService, user: Caller, job_id: str) -> schemas.Job:
    """Rename it, or share it read-only with the lab."""
    naming = await read_json(request, Naming)
    return job_reply(await service.query(lambda session: rename(session, Job, user, job_id, naming)))


@router.post("/{job_id}/cancel")
async def cancel_job(service: TheService, user: Caller, job_id: str) -> schemas.Job:
    """A job that has already ended stays as it is."""

    def cancel(session: Session) -> Job:
        job = access.writable(session, Job, user, job_id)
        transitions.cancel(session, Job.id == job.id)
        session.refresh(job)
        return job

    return job_reply(await service.query(cancel))


@router.delete("/{job_id}", status_code=204)
async def delete_job(service: TheService, user: Caller, job_id: str) -> None:
    """With its input and its result. A running job stops."""

    def delete(session: Session) -> None:
        job = access.writable(session, Job, user, job_id)
        if job.study_id:
            raise ConflictError(f"This job is part of study {job.study_id}. Delete the study instead.")
        retention.delete_inputs(session, [job.input_id])

    await service.query(delete)
