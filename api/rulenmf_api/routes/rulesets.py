"""Uploaded rules."""

from fastapi import Request, Response

from rulenmf.errors import InputError
from rulenmf_api import openapi, schemas
from rulenmf_api.bodies import read_form, read_json
from rulenmf_api.routes.common import Paging, attachment, rename, v1_router
from rulenmf_api.schemas import Page, ruleset_reply
from rulenmf_api.service import Caller, TheService
from rulenmf_store import access, rulesets
from rulenmf_store.models import RuleSet
from rulenmf_store.spec import Naming

router = v1_router("rulesets")

_UPLOAD = openapi.body(multipart=openapi.form(rulesets.RuleSetFields, required="file", file=openapi.FILE))


@router.post("", status_code=201, openapi_extra=_UPLOAD)
async def upload_ruleset(
    request: Request, response: Response, service: TheService, user: Caller
) -> schemas.RuleSet:
    """Read a rules file, ours or another tool's, and count each rule's rows in the datasets."""
    async with read_form(request, service.settings) as form:
        content, fields = form.content("file"), form.parse(rulesets.RuleSetFields)
        form.finish()
    if content is None:
        raise InputError("The field 'file' is required.")
    ruleset = await service.heavy(
        lambda: rulesets.create(service.database, service.settings, user, content, fields)
    )
    response.headers["Location"] = f"/v1/rulesets/{ruleset.id}"
    return ruleset_reply(ruleset)


@router.get("")
async def list_rulesets(service: TheService, user: Caller, paging: Paging) -> Page[schemas.RuleSetEntry]:
    query = access.visible(RuleSet, user)
    return await service.query(lambda session: paging.page(session, RuleSet, query, schemas.RuleSetEntry.of))


@router.get("/{ruleset_id}")
async def get_ruleset(service: TheService, user: Caller, ruleset_id: str) -> schemas.RuleSet:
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
    request: Request, service: TheService, user: Caller, ruleset_id: str
) -> schemas.RuleSet:
    """Rename it, or share it read-only with the lab."""
    naming = await read_json(request, Naming)
    return await service.query(
        lambda session: ruleset_reply(rename(session, RuleSet, user, ruleset_id, naming))
    )


@router.delete("/{ruleset_id}", status_code=204)
async def delete_ruleset(service: TheService, user: Caller, ruleset_id: str) -> None:
    """Jobs keep their own copy of their rules."""
    await service.query(lambda session: session.delete(access.writable(session, RuleSet, user, ruleset_id)))
