"""Uploaded rules."""

from fastapi import Request, Response

from rulenmf.errors import InputError
from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import idempotency, read_form
from rulenmf_api.routes.common import IdempotencyKey, NewNaming, Paging, attachment, v1_router
from rulenmf_api.schemas import Page, ruleset_reply
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, rulesets
from rulenmf_store.models import RuleSet
from rulenmf_store.spec import Naming

router = v1_router("rulesets")

_UPLOAD = openapi.body(multipart=openapi.form(rulesets.RuleSetFields, required="file", file=openapi.FILE))


@router.post("", status_code=201, openapi_extra=_UPLOAD)
async def upload_ruleset(
    request: Request,
    response: Response,
    service: TheService,
    user: Caller,
    idempotency_key: IdempotencyKey = None,
) -> schemas.RuleSet:
    """Read a rules file, ours or another tool's, and count each rule's rows in the datasets."""
    async with read_form(request, service.settings) as form:
        once = await service.intake(idempotency, idempotency_key, form)
        content, fields = form.content("file"), form.parse(rulesets.RuleSetFields)
        form.finish()
    if content is None:
        raise InputError("The field 'file' is required.", field="file", code="missing_field")
    made = await service.intake(
        rulesets.create, service.database, service.settings, user, content, fields, once
    )
    response.headers["Location"] = f"/v1/rulesets/{made}"
    return await get_ruleset(service, user, str(made))


@router.get("")
async def list_rulesets(service: TheService, user: Caller, paging: Paging) -> Page[schemas.RuleSetEntry]:
    """Yours, and those shared with the lab."""
    rows, cursor = await service.query(access.list_visible, RuleSet, user, paging)
    return Page(items=[schemas.RuleSetEntry.of(row) for row in rows], next=cursor)


@router.get("/{ruleset_id}")
async def get_ruleset(service: TheService, user: Caller, ruleset_id: str) -> schemas.RuleSet:
    """Its rules, each with the number of rows that it covers."""
    return await service.query(
        lambda session: ruleset_reply(access.readable(session, RuleSet, user, ruleset_id))
    )


@router.get("/{ruleset_id}/rules", response_class=Response, responses=openapi.files("text/plain"))
async def download_ruleset(service: TheService, user: Caller, ruleset_id: str) -> Response:
    """As a file in our own language, to edit and send again."""
    text = await service.query(
        lambda session: access.readable(session, RuleSet, user, ruleset_id).details["text"]
    )
    return attachment(text.encode(), "text/plain", "rules.txt")


@router.patch("/{ruleset_id}", openapi_extra=openapi.body(Naming))
async def change_ruleset(
    service: TheService, user: Caller, ruleset_id: str, naming: NewNaming
) -> schemas.RuleSet:
    """Rename it, or share it read-only with the lab."""
    await service.query(access.rename, RuleSet, user, ruleset_id, naming)
    return await get_ruleset(service, user, ruleset_id)


@router.delete("/{ruleset_id}", status_code=204)
async def delete_ruleset(service: TheService, user: Caller, ruleset_id: str) -> None:
    """Jobs keep their own copy of their rules."""
    await service.query(rulesets.delete, user, ruleset_id)
