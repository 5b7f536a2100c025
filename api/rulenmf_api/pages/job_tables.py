"""The tables that the form shows, as the job will see them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import urlencode

from starlette.datastructures import QueryParams

from rulenmf.errors import InputError
from rulenmf.references.knowledge import ROLES, Knowledge
from rulenmf.tables import for_rules
from rulenmf_api import schemas
from rulenmf_api.service import Service
from rulenmf_store import access, datasets, jobs, known
from rulenmf_store.errors import NotFoundError
from rulenmf_store.inputs import Uploads
from rulenmf_store.models import Dataset, Job, Session
from rulenmf_store.spec import KnownSources
from rulenmf_store.uploads import SourceTable

_MAX_STORED, _MAX_JOBS = 100, 20
_NARROW = 30  # columns


class TableIds(NamedTuple):
    """What the form's address names. `known` has the id of a dataset, or of a job, by role."""

    table: str
    sheets: list[str]
    known: dict[str, str]

    @classmethod
    def of(cls, query: QueryParams) -> "TableIds":
        """The inverse of `query`."""
        sheets = [each for each in query.getlist("sheet") if each]
        return cls(query.get("table", ""), sheets, {role: query[role] for role in ROLES if query.get(role)})

    def query(self, like: str = "") -> str:
        """An empty `sheet` stands for none. `like` is the job whose settings the form starts with."""
        fields = {"table": self.table, "sheet": self.sheets or "", **self.known, "like": like or []}
        return urlencode(fields, doseq=True)


class ShownTable(schemas.Dataset):
    """A dataset, which may be one that only jobs keep."""

    listed: bool

    @property
    def measured(self) -> list[str]:
        """The columns that may enter X."""
        others = {*self.text_columns, *self.read_as.get("annotations", ())}
        return [name for name in self.columns if name not in others]


@dataclass
class JobTables:
    """Those of the `wanted` tables that the user may read. `known` has their names, by role."""

    wanted: TableIds = field(default_factory=lambda: TableIds("", [], {}))
    table: ShownTable | None = None
    sheets: list[ShownTable] = field(default_factory=list)
    known: dict[str, str] = field(default_factory=dict)

    @property
    def found(self) -> TableIds:
        """`wanted`, without what is lost."""
        roles = {role: self.wanted.known[role] for role in self.known}
        return TableIds(self.wanted.table, [str(each.id) for each in self.sheets], roles)

    @property
    def lost(self) -> list[str]:
        """The form's fields for the files, besides the table, that are deleted or not the user's to read."""
        sheet = (
            ["sample_sheet"] if len(self.sheets) < len({*self.wanted.sheets} - {self.wanted.table}) else []
        )
        return sheet + [role for role in self.wanted.known if role not in self.known]

    @property
    def covariates(self) -> list[str]:
        """The columns that may say something of a sample: the sheets', and the table's unless it is wide."""
        if self.table is None:
            return []
        own = [*self.table.read_as.get("annotations", ()), *self.table.text_columns]
        narrow = self.table.columns if self.table.n_columns <= _NARROW else []
        of_sheets = [name for sheet in self.sheets for name in sheet.columns]
        return list(dict.fromkeys([*of_sheets, *own, *narrow]))


def job_tables(service: Service, user: str, wanted: TableIds) -> JobTables:
    """A sheet or a reference can make a job transpose its table, in which case it is shown transposed."""
    knowledge: dict[str, SourceTable] = {}
    for role, source in wanted.known.items():
        with suppress(NotFoundError, ValueError):
            named = KnownSources.model_validate({role: source})
            knowledge |= known.gather(
                service.database, user, named, Uploads(allow_unlisted=True), service.settings
            )
    tables = {role: source.table for role, source in knowledge.items()}
    with service.database.transaction() as session:
        main, *others = (
            _usable(session, user, each) for each in dict.fromkeys([wanted.table, *wanted.sheets])
        )
        sheets = [each for each in others if each]
        return JobTables(
            wanted,
            _shown(session, service, main, sheets, Knowledge(**tables)) if main else None,
            [shown for each in sheets if (shown := _shown(session, service, each, (), Knowledge()))],
            {role: table.name for role, table in tables.items()},
        )


def stored_tables(session: Session, user: str) -> dict[str, str]:
    """A label for each of the newest, by id. Tables of one name are told apart by number."""
    rows, _ = access.list_visible(session, Dataset, user, access.Paging(None, _MAX_STORED))
    namesakes, labels = Counter((row.owner, row.name) for row in rows), {}
    for row in rows:
        number = namesakes[row.owner, row.name]
        namesakes[row.owner, row.name] -= 1
        version = f", version {number}" if number > 1 else ""
        owner = f", from {row.owner}" if row.owner != user else ""
        size = f"{row.n_rows:,} × {row.n_columns:,}"
        labels[str(row.id)] = f"{row.name}{version} ({size}, {row.created_at.date()}{owner})"
    return labels


def finished_jobs(session: Session, user: str) -> dict[str, str]:
    """A label for each of the newest whose factors could serve as a reference, by id."""
    paging = access.Paging(None, _MAX_JOBS)
    rows: Sequence[Job] = jobs.list_jobs(
        session, user, paging, jobs.Search(), "succeeded", outside_studies=True
    )[0]
    titled = zip(rows, jobs.titles(session, rows), strict=True)
    return {str(row.id): f"the factors of the job {title} ({row.created_at.date()})" for row, title in titled}


def _usable(session: Session, user: str, dataset_id: str) -> Dataset | None:
    with suppress(NotFoundError):
        return access.usable_dataset(session, user, dataset_id)
    return None


def _shown(
    session: Session, service: Service, dataset: Dataset, sheets: Sequence[Dataset], knowledge: Knowledge
) -> ShownTable | None:
    """The stored preview serves, unless there is none, or the other tables may yet turn this one."""
    details: dict[str, Any] = dataset.details
    turned_already = not dataset.path and [str(each.id) for each in sheets] == details.get("sheets")
    if details and knowledge.reference is None and (turned_already or not sheets):
        return ShownTable.of(dataset, **details)
    try:
        tables = [datasets.load(session, each, service.settings) for each in (dataset, *sheets)]
        details = details or datasets.details_of(tables[0])
        table = knowledge.applied_to(for_rules(tables, service.settings)[0], False, ())
        details = datasets.details_of(table) | {"n_rows": table.n_rows, "n_columns": len(table.columns)}
    except InputError as error:  # a file that has changed, or tables that do not go together
        details = details and details | {"warnings": [str(error), *details["warnings"]]}
    return ShownTable.of(dataset, **details) if details else None
