"""What users store and run. The admin sees everyone's, as sizes, counts and times only."""

from typing import Annotated

from fastapi import Depends, Query

from rulenmf_api import schemas
from rulenmf_api.routes.common import Paging, admin_only, v1_router
from rulenmf_api.schemas import Page
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, jobs, usage

router = v1_router("usage")
queue_router = v1_router("queue", tag="usage")


@router.get("")
async def get_usage(service: TheService, user: Caller) -> schemas.UsageReport:
    """Your own use; for the admin, every user's."""
    items = await service.query(usage.by_user, None if user == access.ADMIN else user)
    return schemas.UsageReport(items=items, max_stored_bytes=service.settings.max_stored_bytes)


@router.get("/items")
async def list_stored_items(
    service: TheService, user: Caller, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> schemas.StoredItems:
    """Your own tables, jobs, studies and rule sets with their sizes, the largest first."""
    return schemas.StoredItems(items=await service.query(usage.largest_items, user, limit))


@queue_router.get("", dependencies=[Depends(admin_only)])
async def list_queue(service: TheService, paging: Paging) -> Page[schemas.QueueEntry]:
    """Every user's queued and running jobs, for the admin, who can cancel any of them."""
    rows, cursor = await service.query(jobs.list_open, paging)
    return Page(items=[schemas.QueueEntry.model_validate(row) for row in rows], next=cursor)
