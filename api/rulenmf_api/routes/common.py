"""What the routes of jobs, studies, datasets and rule sets have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, TypeVar

from fastapi import APIRouter, Depends, Header, Query, Response
from fastapi.security import HTTPBearer
from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from rulenmf.options import MatrixOptions, ReadOptions
from rulenmf_api import openapi
from rulenmf_api.schemas import Page
from rulenmf_store import access
from rulenmf_store.access import ListedRow, Row
from rulenmf_store.models import Dataset, InputTable, Job, Study
from rulenmf_store.spec import ImportOptions, JobFields, Naming

Item = TypeVar("Item")

MAX_WAIT_SECONDS = 600

Wait = Annotated[
    float, Query(ge=0, allow_inf_nan=False, description="Seconds to wait for it to end; at most 600 count")
]
IdempotencyKey = Annotated[
    str | None, Header(max_length=255, description="A repeat of the request under this key makes nothing new")
]


def v1_router(name: str, tag: str | None = None) -> APIRouter:
    # The gate checks the key; this only says so in the OpenAPI document.
    bearer = Depends(HTTPBearer(auto_error=False))
    return APIRouter(
        prefix=f"/v1/{name}", tags=[tag or name], dependencies=[bearer], responses=openapi.PROBLEMS
    )


@dataclass
class _Paging:
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,18}$", description="The last page's `next`")] = (
        None
    )
    limit: Annotated[int, Query(ge=1, le=1000)] = 50

    def page(
        self,
        session: Session,
        kind: type[ListedRow],
        query: Select[ListedRow],
        reply: Callable[[ListedRow], Item],
    ) -> Page[Item]:
        rows, cursor = access.page(session, kind, query, self.cursor, self.limit)
        return Page(items=[reply(row) for row in rows], next=cursor)


Paging = Annotated[_Paging, Depends()]


def rename(session: Session, kind: type[Row], user: str, row_id: str, naming: Naming) -> Row:
    """Changes only the fields that the request set."""
    row = access.writable(session, kind, user, row_id)
    for name in naming.model_fields_set:
        setattr(row, name, getattr(naming, name))
    return row


def titles(session: Session, rows: Sequence[Job | Study]) -> list[str]:
    """What people know each by: its name, or else its table's."""
    main_tables = (InputTable.position == 0) & InputTable.input_id.in_([row.input_id for row in rows])
    query = select(InputTable.input_id, Dataset.name).join(Dataset).where(main_tables)
    names = dict(session.execute(query).all())
    return [row.name or names.get(row.input_id) or row.noun for row in rows]


def submit_body(model: type[JobFields]) -> openapi.Schema:
    files = {"matrix": openapi.FILES, "rules": openapi.FILE, "rule_tables": openapi.FILES}
    fields = openapi.form(model, MatrixOptions, ReadOptions, ImportOptions, required="matrix", **files)
    return openapi.body(model, fields | {"required": list(dict.fromkeys(fields["required"]))})


def attachment(content: bytes, media_type: str, file_name: str) -> Response:
    """`file_name` is ours, never the user's text."""
    headers = {"Content-Disposition": f'attachment; filename="{file_name}"'}
    return Response(content, media_type=media_type, headers=headers)
