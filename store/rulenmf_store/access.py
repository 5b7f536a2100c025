"""Who sees and changes what: the one gate for jobs, studies, datasets and rule sets."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar, cast
from uuid import UUID

from sqlalchemy import BindParameter, Select, bindparam, or_, select
from sqlalchemy.orm import Session

from rulenmf.errors import quoted
from rulenmf_store.errors import ForbiddenError, NotFoundError
from rulenmf_store.models import Dataset, Listed, Owned

Row = TypeVar("Row", bound=Owned)
ListedRow = TypeVar("ListedRow", bound=Listed)


def visible(kind: type[Row], user: str | BindParameter[str]) -> Select[Row]:
    query = select(kind).where(or_(kind.owner == user, kind.shared))
    return query.where(Dataset.listed) if kind is Dataset else query


@cache  # building the statement takes longer than running it
def _by_id(kind: type[Owned]) -> Select[Any]:
    return visible(kind, bindparam("user")).where(kind.id == bindparam("id"))


def readable(session: Session, kind: type[Row], user: str, row_id: UUID | str) -> Row:
    try:
        row = session.scalar(_by_id(kind), {"user": user, "id": UUID(str(row_id))})
    except ValueError:
        row = None
    if row is None:
        raise NotFoundError(f"There is no {kind.noun} {quoted(row_id)}.")
    return cast(Row, row)


def writable(session: Session, kind: type[Row], user: str, row_id: UUID | str) -> Row:
    row = readable(session, kind, user, row_id)
    if row.owner != user:
        raise ForbiddenError(f"This {kind.noun} belongs to {quoted(row.owner)}, who shares it read-only.")
    return row


def page(
    session: Session, kind: type[ListedRow], query: Select[ListedRow], cursor: str | None, limit: int
) -> tuple[Sequence[ListedRow], str | None]:
    """Up to `limit` rows, newest first, and the cursor of the next page."""
    if cursor is not None:
        query = query.where(kind.position < int(cursor))
    rows = session.scalars(query.order_by(kind.position.desc()).limit(limit + 1)).all()
    return rows[:limit], str(rows[limit - 1].position) if len(rows) > limit else None
