"""The Postgres schema.

Documents are `json`, not `jsonb`: it keeps key order and accepts the NUL that users' text may hold.
"""

from datetime import datetime
from typing import Any, ClassVar, Literal, get_args
from uuid import UUID, uuid4

from sqlalchemy import (
    JSON,
    BigInteger,
    CheckConstraint,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    Identity,
    Index,
    MetaData,
    Text,
    TypeDecorator,
    UniqueConstraint,
    func,
    text,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship
from sqlalchemy.orm import Session as Session  # what other packages pass back to the store

SCHEMA_REVISION = "0004"

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
STATUSES: tuple[Status, ...] = get_args(Status)
OPEN: tuple[Status, ...] = ("queued", "running")

Document = dict[str, Any]

CHECKPOINT = "checkpoint:"  # how the names of those blobs begin


class AnyText(TypeDecorator[str]):
    """Text in which NUL and lone surrogates, which Postgres cannot hold, are written as escapes."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return value and value.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


class Base(DeclarativeBase):
    """Names constraints by rule, so that migrations can refer to them."""

    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "ck": "ck_%(table_name)s_%(constraint_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        str: AnyText,
        datetime: DateTime(timezone=True),
        Document: JSON(none_as_null=True),
        Status: Text,
    }


class Listed(Base):
    """Rows that are listed newest first; `position` is the cursor."""

    __abstract__ = True

    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4, sort_order=-2)
    position: Mapped[int] = mapped_column(BigInteger, Identity(), unique=True, sort_order=-2)
    created_at: Mapped[datetime] = mapped_column(server_default=func.now(), sort_order=-2)


class Owned(Listed):
    """Rows that only their owner sees, unless shared, and only their owner changes."""

    __abstract__ = True
    noun: ClassVar[str]

    owner: Mapped[str] = mapped_column(ForeignKey("users.name"), index=True, sort_order=-1)
    name: Mapped[str | None] = mapped_column(sort_order=-1)
    shared: Mapped[bool] = mapped_column(default=False, sort_order=-1)


class Repeatable(Base):
    """Rows that a request makes only once, if it comes with an idempotency key."""

    __abstract__ = True

    owner: Mapped[str]
    idempotency_key: Mapped[str | None]
    request_sha256: Mapped[bytes | None]


class User(Base):
    """A user is made with their first key, and is never deleted."""

    __tablename__ = "users"

    name: Mapped[str] = mapped_column(primary_key=True)


class Key(Listed):
    """An API key, of which only the hash is kept."""

    __tablename__ = "keys"

    user: Mapped[str] = mapped_column("user_name", ForeignKey("users.name"))
    sha256: Mapped[bytes] = mapped_column(unique=True)
    expires_at: Mapped[datetime | None]
    revoked_at: Mapped[datetime | None]


class SignIn(Base):
    """A browser's session. It lasts no longer than the key that opened it."""

    __tablename__ = "sign_ins"

    sha256: Mapped[bytes] = mapped_column(primary_key=True)
    key_sha256: Mapped[bytes]
    expires_at: Mapped[datetime]


class Dataset(Owned, Repeatable):
    """A table, held in blobs. One sent inside a job, or deleted, is unlisted: it lives while jobs use it."""

    __tablename__ = "datasets"
    __table_args__ = (UniqueConstraint("owner", "idempotency_key"),)
    noun = "dataset"

    listed: Mapped[bool] = mapped_column(index=True)
    n_rows: Mapped[int] = mapped_column(BigInteger)
    n_columns: Mapped[int]
    source_sha256: Mapped[bytes | None] = mapped_column(index=True)  # of its files, and how they were read
    path: Mapped[str | None]  # of the file that holds its matrix, if the blobs do not
    details: Mapped[Document] = mapped_column(deferred=True)


class RuleSet(Owned, Repeatable):
    """Uploaded rules. `details` holds them, with the rows that each covered in its datasets."""

    __tablename__ = "rulesets"
    __table_args__ = (UniqueConstraint("owner", "idempotency_key"),)
    noun = "rule set"

    n_rules: Mapped[int]
    coverage: Mapped[float]
    details: Mapped[Document] = mapped_column(deferred=True)


class Input(Repeatable):
    """What one submit stored: a job's, or that which a study's jobs share. Deleting it deletes them."""

    __tablename__ = "inputs"
    __table_args__ = (UniqueConstraint("owner", "idempotency_key"),)

    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)
    owner: Mapped[str] = mapped_column(ForeignKey("users.name"))
    task: Mapped[Document] = mapped_column(deferred=True)
    notes: Mapped[Document] = mapped_column(deferred=True)  # what reading the request's files warned of
    tables: Mapped[list["InputTable"]] = relationship(order_by="InputTable.position", passive_deletes=True)

    def dataset_ids(self) -> tuple[list[UUID], dict[str, UUID]]:
        """Those of X's table and its sheets, and then, by role, those of a reference and the like."""
        ids, roles = [each.dataset_id for each in self.tables], self.notes.get("known", [])
        n_own = len(ids) - len(roles)
        return ids[:n_own], dict(zip(roles, ids[n_own:], strict=True))


class InputTable(Base):
    """Position 0 is the table of X; the rest are tables that rules read."""

    __tablename__ = "input_tables"

    input_id: Mapped[UUID] = mapped_column(ForeignKey("inputs.id", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    dataset_id: Mapped[UUID] = mapped_column(ForeignKey("datasets.id"), index=True)


class Study(Owned):
    """Its status follows from its jobs, and from whether it was cancelled as a whole."""

    __tablename__ = "studies"
    noun = "study"

    input_id: Mapped[UUID] = mapped_column(ForeignKey("inputs.id", ondelete="CASCADE"), unique=True)
    options: Mapped[Document]
    cancelled: Mapped[bool] = mapped_column(default=False)
    summary: Mapped[Document | None] = mapped_column(deferred=True)  # kept once all jobs have ended


class Job(Owned):
    """Only `rulenmf_store.transitions` changes a job's status."""

    __tablename__ = "jobs"
    noun = "job"
    __table_args__ = (
        CheckConstraint(f"status IN {STATUSES}", "status"),
        CheckConstraint("(status = 'running') = (lease_token IS NOT NULL)", "lease"),
        CheckConstraint(f"(status IN {OPEN}) = (finished_at IS NULL)", "finished"),
        Index(None, "status", "owner"),
        Index(None, "owner", "started_at"),
        Index(None, "study_id", postgresql_where=text("study_id IS NOT NULL")),
        Index(None, "validates", postgresql_where=text("validates IS NOT NULL")),
    )

    input_id: Mapped[UUID] = mapped_column(ForeignKey("inputs.id", ondelete="CASCADE"), index=True)
    study_id: Mapped[UUID | None] = mapped_column(ForeignKey("studies.id", ondelete="CASCADE"))
    setting: Mapped[Document]  # k and solver, which replace the input's
    validates: Mapped[UUID | None]  # the job that this one tests on a new cohort, which may be gone by now
    record: Mapped[Document | None]  # its files and options, in short
    factor_names: Mapped[Document | None] = mapped_column(deferred=True)  # the owner's own, by factor
    status: Mapped[Status] = mapped_column(default="queued")
    attempts: Mapped[int] = mapped_column(default=0)
    reserved_bytes: Mapped[int] = mapped_column(BigInteger, server_default="0")  # for its result, while open
    # As of its last checkpoint: its run time, and the attempts that had been lost before.
    saved_seconds: Mapped[float] = mapped_column(Double, server_default="0")
    excused_attempts: Mapped[int] = mapped_column(server_default="0")
    progress: Mapped[Document | None]
    error: Mapped[str | None]
    started_at: Mapped[datetime | None]
    finished_at: Mapped[datetime | None]
    worker_id: Mapped[UUID | None]
    lease_token: Mapped[UUID | None]
    lease_expires_at: Mapped[datetime | None]


class JobResult(Base):
    """The document of a job that succeeded. Its arrays are blobs."""

    __tablename__ = "results"

    job_id: Mapped[UUID] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    document: Mapped[Document]
    assessment: Mapped[Document | None]  # what a study asked of this job besides the fit


class Blob(Base):
    """A named file, made of its chunks in order. It is a job's, or else is held through `DatasetBlob`."""

    __tablename__ = "blobs"
    __table_args__ = (Index(None, "sha256", postgresql_where=text("job_id IS NULL")),)

    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)
    job_id: Mapped[UUID | None] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"), index=True)
    name: Mapped[str]
    size: Mapped[int] = mapped_column(BigInteger)
    sha256: Mapped[bytes]


class DatasetBlob(Base):
    """A dataset's hold on a blob. Datasets of one owner share a blob of the same name and content."""

    __tablename__ = "dataset_blobs"

    dataset_id: Mapped[UUID] = mapped_column(ForeignKey("datasets.id", ondelete="CASCADE"), primary_key=True)
    blob_id: Mapped[UUID] = mapped_column(ForeignKey("blobs.id"), primary_key=True, index=True)


class Chunk(Base):
    """A piece of a blob, of at most 4 MiB."""

    __tablename__ = "chunks"

    blob_id: Mapped[UUID] = mapped_column(ForeignKey("blobs.id", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    data: Mapped[bytes]


class Worker(Base):
    """A worker's sign of life, for `/readyz`."""

    __tablename__ = "workers"

    id: Mapped[UUID] = mapped_column(primary_key=True)
    alive_until: Mapped[datetime]
