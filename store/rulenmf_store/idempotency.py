"""Requests that may be sent again: under one key, a user's request makes its row only once."""

from typing import NamedTuple, TypeVar

from sqlalchemy import select
from sqlalchemy.orm import Session

from rulenmf.errors import InputError
from rulenmf_store.models import Repeatable, User

Row = TypeVar("Row", bound=Repeatable)


class Idempotency(NamedTuple):
    """A caller's key, and a digest of the request that it came with. Without a key, each request is new."""

    key: str | None = None
    request_sha256: bytes | None = None

    def earlier(self, session: Session, kind: type[Row], user: str) -> Row | None:
        """The row that this request made before, if any. Raises InputError if the key was reused."""
        if self.key is None:
            return None
        row = session.scalar(select(kind).where(kind.owner == user, kind.idempotency_key == self.key))
        if row is not None and row.request_sha256 != self.request_sha256:
            raise InputError(
                "This Idempotency-Key was already used for a different request. Use a new key for this one.",
                code="idempotency_key_reused",
            )
        return row

    def mark(self, row: Repeatable) -> None:
        """Let `earlier` find the row. Call after `lock_user`, and after asking `earlier` once more."""
        row.idempotency_key, row.request_sha256 = self


NO_KEY = Idempotency()


def lock_user(session: Session, user: str) -> None:
    """Lock the user's row until the commit, so that keys, caps and the quota hold under races."""
    session.execute(select(User.name).where(User.name == user).with_for_update(key_share=True))
