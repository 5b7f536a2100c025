"""The admin's page for giving and revoking keys."""

from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from fastapi import Depends, Request, Response

from rulenmf.core.validation import checked
from rulenmf.errors import InputError
from rulenmf_api.pages.guard import page_router
from rulenmf_api.pages.rendering import page, redirect_with_notice
from rulenmf_api.routes.common import Paging, admin_only
from rulenmf_api.service import Service, TheService
from rulenmf_store import access, keys

router = page_router()
router.dependencies.append(Depends(admin_only))

_FAULTS = {
    "user": "Give the user's name, of at most 100 characters.",
    "expires_in_days": "“Days until it expires” must be a number above 0 and at most 36,500, or empty.",
}


@router.get("/keys")
async def key_list(request: Request, service: TheService, paging: Paging) -> Response:
    """Every user's keys, without their secrets."""
    return await _keys_page(request, service, paging)


@router.post("/keys")
async def give_key(request: Request, service: TheService, paging: Paging) -> Response:
    """The answer is the only page that shows the key, so it is no redirect."""
    async with request.form(max_files=0) as form:
        typed = {name: text for name in _FAULTS if (text := str(form.get(name, "")).strip())}
    try:
        wanted = checked(keys.KeyRequest, typed)
    except InputError as error:
        return await _keys_page(request, service, paging, 422, typed=typed, error=_FAULTS[str(error.field)])
    return await _keys_page(request, service, paging, made=await service.query(keys.create, wanted))


@router.post("/keys/{key_id}/revoke")
async def revoke_key(service: TheService, key_id: UUID, then: str = "/keys") -> Response:
    """At once, browser sessions included."""
    await service.query(keys.revoke, key_id)
    return redirect_with_notice(then, "revoked")


async def _keys_page(
    request: Request, service: Service, paging: access.Paging, status: int = 200, **outcome: Any
) -> Response:
    items, older = await service.query(keys.list_keys, paging)
    context: dict[str, Any] = {"typed": {}, "error": None, "made": None} | outcome
    return page(request, "keys.html", status, items=items, older=older, now=datetime.now(UTC), **context)
