"""What the routes of jobs, studies, datasets and rule sets have in common."""

from typing import Annotated

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.security import HTTPBearer

from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf.options.reading import SheetOptions
from rulenmf_api import openapi
from rulenmf_api.bodies import read_json
from rulenmf_api.service import Caller
from rulenmf_store import access, jobs
from rulenmf_store.errors import ForbiddenError
from rulenmf_store.spec import ImportOptions, JobFields, KnownSources, Naming

Wait = Annotated[
    float, Query(ge=0, allow_inf_nan=False, description="Seconds to wait for it to end; at most 600 count")
]
IdempotencyKey = Annotated[
    str | None, Header(max_length=255, description="A repeat of the request under this key makes nothing new")
]


def v1_router(name: str, tag: str | None = None) -> APIRouter:
    """A router for the routes under `/v1/<name>`, all of which need a key."""
    # The gate checks the key; this only says so in the OpenAPI document.
    bearer = Depends(HTTPBearer(auto_error=False))
    return APIRouter(
        prefix=f"/v1/{name}", tags=[tag or name], dependencies=[bearer], responses=openapi.PROBLEMS
    )


async def admin_only(user: Caller) -> None:
    """A dependency that refuses every other user."""
    if user != access.ADMIN:
        raise ForbiddenError("Only the admin can do this.")


async def _paging(
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,18}$", description="The `next` of a page")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
) -> access.Paging:
    return access.Paging(cursor, limit)


async def _search(
    name: Annotated[str, Query(max_length=200, description="Part of its name, in any letter case")] = "",
    table: Annotated[str, Query(max_length=200, description="Part of its table's name")] = "",
    search: Annotated[str, Query(max_length=200, description="Part of either")] = "",
) -> jobs.Search:
    return jobs.Search(name.strip(), table.strip(), search.strip())


async def _naming(request: Request) -> Naming:
    return await read_json(request, Naming)


Paging = Annotated[access.Paging, Depends(_paging)]
Search = Annotated[jobs.Search, Depends(_search)]
NewNaming = Annotated[Naming, Depends(_naming)]


def submit_body(model: type[JobFields]) -> openapi.Schema:
    """The OpenAPI body of a route that takes a job or a study, as JSON or as a form."""
    files = {"matrix": openapi.FILES, "rules": openapi.FILE, "rule_tables": openapi.FILES}
    files |= dict.fromkeys(KnownSources.model_fields, openapi.FILES)
    fields = openapi.form(
        model, MatrixOptions, ReadOptions, SheetOptions, ImportOptions, required="matrix", **files
    )
    return openapi.body(model, fields | {"required": list(dict.fromkeys(fields["required"]))})


def attachment(content: bytes, media_type: str, file_name: str) -> Response:
    """A reply that a browser saves."""
    return Response(content, media_type=media_type, headers=as_attachment(file_name))


def as_attachment(file_name: str) -> dict[str, str]:
    """The Content-Disposition header of a download. `file_name` must never be a user's text."""
    return {"Content-Disposition": f'attachment; filename="{file_name}"'}
