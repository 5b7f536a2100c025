"""Who sees and changes what: the one gate for jobs, studies, datasets and rule sets."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast
from uuid import UUID

from sqlalchemy import BindParameter, Select, bindparam, or_, select, update
from sqlalchemy.orm import Session

from rulenmf.errors import quoted
from rulenmf_store.errors import ForbiddenError, NotFoundError
from rulenmf_store.models import Dataset, Job, Listed, Owned, Study
from rulenmf_store.spec import Naming

Row = TypeVar("Row", bound=Owned)
ListedRow = TypeVar("ListedRow", bound=Listed)

ADMIN = "admin"


class Paging(NamedTuple):
    """Which part of a list to give. `cursor` comes from the page before, and is None for the first."""

    cursor: str | None
    limit: int


def visible(kind: type[Row], user: str | BindParameter[str]) -> Select[Row]:
    """A query for what the user owns, and what others share."""
    query = select(kind).where(or_(kind.owner == user, kind.shared))
    return query.where(Dataset.listed) if kind is Dataset else query


@cache  # building the statement takes longer than running it
def _by_id(kind: type[Owned]) -> Select[Any]:
    return visible(kind, bindparam("user")).where(kind.id == bindparam("id"))


def readable(session: Session, kind: type[Row], user: str, row_id: UUID | str) -> Row:
    """Raises NotFoundError alike for what does not exist and for what is someone else's secret."""
    try:
        row = session.scalar(_by_id(kind), {"user": user, "id": UUID(str(row_id))})
    except ValueError:
        row = None
    if row is None:
        raise NotFoundError(f"There is no {kind.noun} {quoted(row_id)}.")
    return cast(Row, row)


def usable_dataset(session: Session, user: str, dataset_id: UUID | str) -> Dataset:
    """As `readable`, but also one of the user's own that only jobs keep, so that those can be run again."""
    with suppress(ValueError):
        if (row := session.get(Dataset, UUID(str(dataset_id)))) and row.owner == user:
            return row
    return readable(session, Dataset, user, dataset_id)


def writable(session: Session, kind: type[Row], user: str, row_id: UUID | str) -> Row:
    """As `readable`, and raises ForbiddenError for what is only shared with the user."""
    row = readable(session, kind, user, row_id)
    if row.owner != user:
        raise ForbiddenError(f"This {kind.noun} is read-only for you: it belongs to {quoted(row.owner)}.")
    return row


def cancellable(session: Session, kind: type[Row], user: str, row_id: str) -> Row:
    """As `writable`, but the admin gets anyone's. Show of it only what `may_read` allows."""
    with suppress(ValueError):
        if user == ADMIN and (row := session.get(kind, UUID(row_id))):
            return row
    return writable(session, kind, user, row_id)


def may_read(row: Owned, user: str) -> bool:
    """What `visible` decides, for a row at hand."""
    return row.owner == user or row.shared


def rename(session: Session, kind: type[Row], user: str, row_id: str, naming: Naming) -> Row:
    """Changes only the fields that `naming` was given. A study's jobs are shared together with it."""
    row = writable(session, kind, user, row_id)
    for name in naming.model_fields_set:
        setattr(row, name, getattr(naming, name))
    if kind is Study and "shared" in naming.model_fields_set:
        session.execute(update(Job).where(Job.study_id == row.id).values(shared=row.shared))
    return row


def list_visible(
    session: Session, kind: type[Row], user: str, paging: Paging
) -> tuple[Sequence[Row], str | None]:
    """A `page` of what the user may read."""
    return page(session, kind, visible(kind, user), paging)


def page(
    session: Session, kind: type[ListedRow], query: Select[ListedRow], paging: Paging
) -> tuple[Sequence[ListedRow], str | None]:
    """Up to `limit` rows, newest first, and the cursor of the next page (None on the last)."""
    cursor, limit = paging
    if cursor is not None:
        query = query.where(kind.position < int(cursor))
    rows = session.scalars(query.order_by(kind.position.desc()).limit(limit + 1)).all()
    return rows[:limit], str(rows[limit - 1].position) if len(rows) > limit else None
