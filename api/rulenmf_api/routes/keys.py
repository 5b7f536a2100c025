"""API keys. For the admin only."""

from uuid import UUID

from fastapi import Depends, Request

from rulenmf_api import openapi
from rulenmf_api.bodies import read_json
from rulenmf_api.routes.common import Paging, admin_only, v1_router
from rulenmf_api.schemas import Page
from rulenmf_api.service import TheService
from rulenmf_store import keys
from rulenmf_store.keys import KeyInfo, KeyRequest, NewKey

router = v1_router("keys")
router.dependencies.append(Depends(admin_only))


@router.post("", status_code=201, openapi_extra=openapi.body(KeyRequest))
async def create_key(request: Request, service: TheService) -> NewKey:
    """Make a key, and its user if that is new. Only this reply shows the key."""
    return await service.query(keys.create, await read_json(request, KeyRequest))


@router.get("")
async def list_keys(service: TheService, paging: Paging) -> Page[KeyInfo]:
    """Every user's keys, without the secrets."""
    items, cursor = await service.query(keys.list_keys, paging)
    return Page(items=items, next=cursor)


@router.delete("/{key_id}", status_code=204)
async def revoke_key(service: TheService, key_id: UUID) -> None:
    """At once, browser sessions included. The user's jobs stay."""
    await service.query(keys.revoke, key_id)
