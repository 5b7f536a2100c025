"""Users, their API keys and their browser sessions. Only hashes are stored.

Keys and session tokens are 256 random bits, so a fast hash is as strong as a slow one.
"""

import hashlib
import hmac
import secrets
from datetime import datetime, timedelta
from uuid import UUID

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field
from sqlalchemy import bindparam, delete, func, or_, select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.orm import Session

from rulenmf.options import Options
from rulenmf_store import access
from rulenmf_store.errors import NotFoundError, UnauthenticatedError
from rulenmf_store.models import Key, SignIn, User
from rulenmf_store.settings import Settings

KEY_PREFIX = "rnmf_"
SIGN_IN_LIFETIME = timedelta(days=7)
_USER_OF_KEY = select(Key.user).where(
    Key.sha256 == bindparam("sha256"),
    Key.revoked_at.is_(None),
    or_(Key.expires_at.is_(None), Key.expires_at > func.now()),
)


class KeyRequest(Options):
    """Whom a new key is for, and how long it lasts."""

    user: str = Field(
        pattern=r"^[^\x00-\x20\x7f]([^\x00-\x1f\x7f]*[^\x00-\x20\x7f])?$",
        max_length=100,
        description="The user's name; a new name makes a new user. The user `admin` can manage keys.",
    )
    expires_in_days: float | None = Field(
        None, gt=0, le=36_500, description="Without this, the key never expires"
    )


class KeyInfo(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    id: UUID
    user: str
    created_at: AwareDatetime
    expires_at: AwareDatetime | None
    revoked_at: AwareDatetime | None


class NewKey(KeyInfo):
    key: str = Field(description="The secret. It is not shown again.")


def new_secret() -> str:
    """256 random bits, behind a prefix by which logs know to hide them."""
    return KEY_PREFIX + secrets.token_urlsafe(32)


def create(session: Session, request: KeyRequest) -> NewKey:
    """Create a key, and its user if the name is new."""
    secret = new_secret()
    expires_at: datetime | None = None
    if request.expires_in_days is not None:
        expires_at = session.scalar(select(func.now() + timedelta(days=request.expires_in_days)))
    session.execute(insert(User).values(name=request.user).on_conflict_do_nothing())
    key = Key(user=request.user, sha256=_hash(secret), expires_at=expires_at)
    session.add(key)
    session.flush()
    return NewKey(key=secret, **dict(KeyInfo.model_validate(key)))


def list_keys(session: Session, paging: access.Paging) -> tuple[list[KeyInfo], str | None]:
    """A page of every user's keys, revoked and expired ones too, and the next page's cursor."""
    rows, cursor = access.page(session, Key, select(Key), paging)
    return [KeyInfo.model_validate(row) for row in rows], cursor


def revoke(session: Session, key_id: UUID) -> None:
    """Revoke a key; a second time changes nothing. Raises NotFoundError."""
    key = session.get(Key, key_id)
    if key is None:
        raise NotFoundError(f"There is no key {key_id}.")
    key.revoked_at = key.revoked_at or func.now()


def authenticate(session: Session, settings: Settings, secret: str) -> str:
    """The name of the key's user."""
    return _user_of(session, settings, _hash(secret))


def sign_in(session: Session, settings: Settings, secret: str) -> str:
    """A token for a browser's cookie, so that the key itself never sits in one."""
    authenticate(session, settings, secret)
    token = new_secret()
    session.execute(delete(SignIn).where(SignIn.expires_at < func.now()))
    session.add(
        SignIn(sha256=_hash(token), key_sha256=_hash(secret), expires_at=func.now() + SIGN_IN_LIFETIME)
    )
    return token


def signed_in_user(session: Session, settings: Settings, token: str) -> str:
    """The user of a session. Raises UnauthenticatedError once it, or its key, has ended."""
    query = select(SignIn.key_sha256).where(SignIn.sha256 == _hash(token), SignIn.expires_at > func.now())
    return _user_of(session, settings, session.scalar(query) or b"")


def sign_out(session: Session, token: str) -> None:
    """End a browser's session. An unknown token is ignored."""
    session.execute(delete(SignIn).where(SignIn.sha256 == _hash(token)))


def _user_of(session: Session, settings: Settings, sha256: bytes) -> str:
    if settings.admin_key and hmac.compare_digest(sha256, _hash(settings.admin_key.get_secret_value())):
        return access.ADMIN
    user = session.scalar(_USER_OF_KEY, {"sha256": sha256})
    if user is None:
        raise UnauthenticatedError("This key is unknown, expired or revoked. Ask the admin for a new one.")
    return user


def _hash(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="backslashreplace")).digest()
