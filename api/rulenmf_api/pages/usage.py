"""The page of what a user stores. The admin's shows every user, and the queue."""

from fastapi import Request, Response

from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page
from rulenmf_api.routes.common import Paging
from rulenmf_api.routes.usage import get_usage, list_queue, list_stored_items
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access

router = page_router()

_MAX_ITEMS = 200


@router.get("/usage")
async def usage_page(request: Request, service: TheService, user: Caller, paging: Paging) -> Response:
    """With the user's largest items, since deleting those frees the most. `paging` is the queue's."""
    queue = await list_queue(service, paging) if user == access.ADMIN else None
    stored = await list_stored_items(service, user, _MAX_ITEMS)
    usage = await get_usage(service, user)
    return page(request, "usage.html", usage=usage, queue=queue, items=stored.items, MAX_ITEMS=_MAX_ITEMS)
