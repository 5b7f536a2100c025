"""Tables that arrive as files, as the digests of files that the user has sent before, or as paths."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import PurePath
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.orm import Session

from rulenmf.options import ReadOptions
from rulenmf.tables import Table, oriented
from rulenmf_store import access, datasets, roots, usage
from rulenmf_store.database import Database
from rulenmf_store.datasets import InPlace
from rulenmf_store.errors import FileNotHeldError
from rulenmf_store.idempotency import Idempotency, lock_user
from rulenmf_store.models import Dataset
from rulenmf_store.settings import Settings
from rulenmf_store.spec import FilePath, Naming, fields_of


class TableUpload(NamedTuple):
    """One table of a form. `sha256` covers its files and how they are read."""

    field: str
    sha256: bytes
    read: Callable[[], Table] | None  # None if only digests came


class SourceTable(NamedTuple):
    """A table of a request, and the dataset that holds it or the files that it came from."""

    table: Table
    dataset_id: UUID | None = None  # None until it is stored
    sha256: bytes | None = None
    in_place: InPlace | None = None


def obtain(database: Database, settings: Settings, user: str, upload: TableUpload | FilePath) -> SourceTable:
    """Read the files, or load the user's own table from the same ones. May raise FileNotHeldError."""
    if isinstance(upload, FilePath):
        reference = roots.resolve(settings.data_roots, user, upload.path)
        in_place = InPlace(
            reference, PurePath(upload.path).name, ReadOptions(**fields_of(ReadOptions, upload))
        )
        return SourceTable(in_place.open(settings), in_place=in_place)
    if upload.read:
        return SourceTable(upload.read(), sha256=upload.sha256)
    with database.transaction() as session:
        held = _held(session, user, upload)
        if held is None:
            raise FileNotHeldError(upload.field)
        return SourceTable(datasets.load(session, held, settings), held.id, upload.sha256)


def save(
    session: Session, settings: Settings, user: str, source: SourceTable, naming: Naming | None
) -> Dataset:
    """As a new dataset, which a later request can name by its files' digests. Refused if there is no room.

    Call it after `lock_user`, so that racing uploads of one file find each other's blobs.
    """
    admit = partial(usage.require_room, session, settings, user)
    dataset = datasets.save(
        session, user, source.table, naming, settings.database_disk, source.in_place, admit
    )
    dataset.source_sha256 = source.sha256
    return dataset


def keep_for_job(session: Session, settings: Settings, user: str, source: SourceTable) -> UUID:
    """The id of the dataset that holds the table. One that came with the request is stored unlisted."""
    return source.dataset_id or datasets.merged(session, save(session, settings, user, source, None)).id


def create_dataset(
    database: Database,
    settings: Settings,
    user: str,
    upload: TableUpload | FilePath,
    naming: Naming,
    once: Idempotency,
) -> tuple[UUID, bool]:
    """The dataset's id, and False if it is one that the user had already, found by its files' digests."""
    with database.transaction() as session:
        if earlier := once.earlier(session, Dataset, user):
            return earlier.id, True
        wanted = naming.model_dump(exclude_none=True)
        digests = upload if isinstance(upload, TableUpload) and not upload.read else None
        if digests and (held := _held(session, user, digests, listed=True, **wanted)):
            return held.id, False
        usage.require_room(session, settings, user)
    source = obtain(database, settings, user, upload)
    with database.transaction() as session:
        lock_user(session, user)
        if earlier := once.earlier(session, Dataset, user):
            return earlier.id, True
        dataset = save(session, settings, user, source, naming)
        once.mark(dataset)
        usage.require_quota(session, settings, user)
        return dataset.id, True


def create_with_sheets(
    database: Database,
    settings: Settings,
    user: str,
    upload: TableUpload | FilePath,
    sheets: Sequence[TableUpload],
) -> list[UUID]:
    """Datasets of a table and its sample sheets, all or none. Those that the user has already are used."""
    return _save_with_sheets(database, settings, user, obtain(database, settings, user, upload), sheets)


def add_sheets(
    database: Database, settings: Settings, user: str, dataset_id: str, sheets: Sequence[TableUpload]
) -> list[UUID]:
    """As `create_with_sheets`, for a table that is stored."""
    with database.transaction() as session:
        dataset = access.usable_dataset(session, user, dataset_id)
        table, in_place = datasets.load(session, dataset, settings), datasets.file_of(session, dataset)
    return _save_with_sheets(database, settings, user, SourceTable(table, dataset.id, None, in_place), sheets)


def _save_with_sheets(
    database: Database, settings: Settings, user: str, main: SourceTable, sheets: Sequence[TableUpload]
) -> list[UUID]:
    """An upload is stored turned to fit its sheets, and its dataset remembers them."""
    others = [obtain(database, settings, user, each) for each in sheets]
    turned = main.table if main.in_place else oriented(main.table, [each.table for each in others])
    sources = [main if turned is main.table else SourceTable(turned), *others]
    with database.transaction() as session:
        lock_user(session, user)
        ids = [
            each.dataset_id or datasets.merged(session, save(session, settings, user, each, Naming())).id
            for each in sources
        ]
        table = session.get_one(Dataset, ids[0])
        if table.owner == user and table.listed:
            table.details = table.details | {"sheets": list(map(str, ids[1:]))}
        usage.require_quota(session, settings, user)
        return ids


def _held(session: Session, user: str, upload: TableUpload, **columns: object) -> Dataset | None:
    """Never another user's, even a shared one: a digest must not tell what others have uploaded."""
    query = select(Dataset).filter_by(owner=user, source_sha256=upload.sha256, **columns)
    return session.scalar(query.order_by(Dataset.position.desc()).limit(1))
