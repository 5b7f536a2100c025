"""Studies: a grid of jobs over one input."""

from typing import cast

from fastapi import Request, Response

from rulenmf.pipeline.dry_run import DryRun
from rulenmf_api import openapi, schemas
from rulenmf_api.routes.common import IdempotencyKey, NewNaming, Paging, Search, Wait, submit_body, v1_router
from rulenmf_api.schemas import Page
from rulenmf_api.service import Caller, TheService
from rulenmf_api.submitting import accept, dry_run
from rulenmf_store import access, jobs, studies
from rulenmf_store.models import OPEN, Session, Study
from rulenmf_store.spec import Naming, StudyRequest

router = v1_router("studies")


@router.post("", status_code=202, openapi_extra=submit_body(StudyRequest))
async def submit_study(
    request: Request,
    response: Response,
    service: TheService,
    user: Caller,
    idempotency_key: IdempotencyKey = None,
) -> schemas.Study:
    """A job plus a `grid`. Each setting runs as an ordinary job."""
    study = cast(Study, await accept(request, service, user, StudyRequest, idempotency_key))
    response.headers["Location"] = f"/v1/studies/{study.id}"
    return await get_study(service, user, str(study.id))


@router.post("/dry-run", openapi_extra=submit_body(StudyRequest))
async def dry_run_study(request: Request, service: TheService, user: Caller) -> DryRun:
    """Check a study and show what it would work on. Takes what submitting takes, and stores nothing."""
    return await dry_run(request, service, user, StudyRequest)


@router.get("")
async def list_studies(
    service: TheService, user: Caller, paging: Paging, search: Search
) -> Page[schemas.ListedStudy]:
    """Yours, and those shared with the lab."""

    def read(session: Session) -> Page[schemas.ListedStudy]:
        rows, cursor = access.page(session, Study, jobs.matching(Study, user, search), paging)
        items = [
            schemas.ListedStudy.of(row, **studies.state(session, row)._asdict(), table=name)
            for row, name in zip(rows, jobs.table_names(session, rows), strict=True)
        ]
        return Page(items=items, next=cursor)

    return await service.query(read)


@router.get("/{study_id}")
async def get_study(service: TheService, user: Caller, study_id: str, wait: Wait = 0) -> schemas.Study:
    """Its status and, once it has ended, its summary. With `wait`, the reply comes as soon as it ends."""

    def read(session: Session) -> schemas.Study:
        study = access.readable(session, Study, user, study_id)
        state = studies.state(session, study)
        summary = None if state.status in OPEN else studies.summary(session, study)
        return schemas.Study.of(study, **state._asdict(), summary=summary)

    study = await service.query(read)
    if wait and study.status in OPEN:
        await service.waiter.until_ended(study.id, wait)
        study = await service.query(read)
    return study


@router.patch("/{study_id}", openapi_extra=openapi.body(Naming))
async def change_study(service: TheService, user: Caller, study_id: str, naming: NewNaming) -> schemas.Study:
    """Rename it, or share it and its jobs read-only with the lab."""
    await service.query(access.rename, Study, user, study_id, naming)
    return await get_study(service, user, study_id)


@router.post("/{study_id}/cancel")
async def cancel_study(service: TheService, user: Caller, study_id: str) -> schemas.Study:
    """Cancels its unfinished jobs; the summary covers the others. The admin can cancel anyone's study."""
    study = await service.query(studies.cancel, user, study_id)
    if access.may_read(study, user):
        return await get_study(service, user, study_id)
    state = await service.query(studies.state, study)
    return schemas.Study.of(study, **state._asdict(), name=None, summary=None)


@router.delete("/{study_id}", status_code=204)
async def delete_study(service: TheService, user: Caller, study_id: str) -> None:
    """With all its jobs and their results."""
    await service.query(jobs.delete, Study, user, study_id)
