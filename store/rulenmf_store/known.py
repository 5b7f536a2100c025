"""A request's reference, gene sets and symbols, as tables. Each is stored with the job as a dataset is."""

from contextlib import suppress
from dataclasses import replace
from typing import Any
from uuid import UUID

from sqlalchemy.orm import Session

from rulenmf.errors import InputError
from rulenmf.references.knowledge import ROLES, table_of_mapping
from rulenmf.results.known import factors_as_reference
from rulenmf.tables import as_table
from rulenmf_store import access, datasets, results
from rulenmf_store.database import Database
from rulenmf_store.errors import NotFoundError
from rulenmf_store.inputs import Uploads
from rulenmf_store.models import Dataset, Job
from rulenmf_store.settings import Settings
from rulenmf_store.spec import DatasetSource, InlineTable, JobSource, KnownSources
from rulenmf_store.uploads import SourceTable, obtain


def gather(
    database: Database, user: str, fields: KnownSources, uploads: Uploads, settings: Settings
) -> dict[str, SourceTable]:
    """By role, those that the request has. A file takes the place of its field."""
    found = {}
    for role in ROLES:
        try:
            if role in uploads.known:
                found[role] = obtain(database, settings, user, uploads.known[role])
            elif (given := getattr(fields, role)) is not None:
                with database.transaction() as session:
                    found[role] = _named(session, user, role, given, settings, uploads.allow_unlisted)
        except InputError as error:
            raise error if error.field == role else error.within(f"{role}: ", role) from None
    return found


def _named(
    session: Session, user: str, role: str, given: Any, settings: Settings, allow_unlisted: bool
) -> SourceTable:
    if isinstance(given, UUID):
        stored, given = given, DatasetSource(dataset=given)
        if role == "reference":
            with suppress(NotFoundError):
                given = JobSource(job=access.readable(session, Job, user, stored).id)
    if isinstance(given, DatasetSource):
        if allow_unlisted:
            dataset = access.usable_dataset(session, user, given.dataset)
        else:
            dataset = access.readable(session, Dataset, user, given.dataset)
        return SourceTable(datasets.load(session, dataset, settings).loaded(settings), dataset.id)
    if isinstance(given, JobSource):
        job = access.readable(session, Job, user, given.job)
        earlier = results.load_analysis(session, job, ["G"], with_ids=False)
        return SourceTable(factors_as_reference(earlier, job.name or f"job {job.id}"))
    if isinstance(given, InlineTable):
        if not isinstance(given.values, list):
            raise InputError("give `values` as a list of rows.")
        table = as_table(given.values, **given.model_dump(exclude={"values"}), limits=settings)
        return SourceTable(replace(table, name=role))
    return SourceTable(table_of_mapping(role, given))
