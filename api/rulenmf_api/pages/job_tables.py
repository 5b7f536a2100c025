"""The table and sample sheets that the form shows, as the job will see them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from rulenmf.errors import InputError
from rulenmf.tables import for_rules
from rulenmf_api import schemas
from rulenmf_store import access, datasets
from rulenmf_store.errors import NotFoundError
from rulenmf_store.models import Dataset, Session
from rulenmf_store.settings import Settings

_MAX_STORED = 100
_NARROW = 30  # columns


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
    """`table` is None if there is none that the user may read, and `lost_sheets` counts such sheets."""

    table: ShownTable | None = None
    sheets: list[ShownTable] = field(default_factory=list)
    lost_sheets: int = 0

    @property
    def covariates(self) -> list[str]:
        """The columns that may say something of a sample: the sheets', and the table's unless it is wide."""
        if self.table is None:
            return []
        own = [*self.table.read_as.get("annotations", ()), *self.table.text_columns]
        narrow = self.table.columns if self.table.n_columns <= _NARROW else []
        return list(
            dict.fromkeys([*(name for sheet in self.sheets for name in sheet.columns), *own, *narrow])
        )


def job_tables(
    session: Session, settings: Settings, user: str, table: str, sheets: Sequence[str]
) -> JobTables:
    """A sheet can make a job transpose its table, in which case it is shown transposed."""
    main, *others = (_usable(session, user, each) for each in dict.fromkeys([table, *sheets]))
    found = [each for each in others if each]
    return JobTables(
        _shown(session, settings, main, found) if main else None,
        [shown for each in found if (shown := _shown(session, settings, each))],
        len(others) - len(found),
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
        labels[str(row.id)] = (
            f"{row.name}{version} ({row.n_rows:,} × {row.n_columns:,}, {row.created_at.date()}{owner})"
        )
    return labels


def _usable(session: Session, user: str, dataset_id: str) -> Dataset | None:
    with suppress(NotFoundError):
        return access.usable_dataset(session, user, dataset_id)
    return None


def _shown(
    session: Session, settings: Settings, dataset: Dataset, sheets: Sequence[Dataset] = ()
) -> ShownTable | None:
    """The stored preview serves, unless there is none, or the table was not stored to fit these sheets."""
    details, ids = dataset.details, [str(each.id) for each in sheets]
    if not details or (ids and (dataset.path or ids != details.get("sheets"))):
        with suppress(InputError):  # a file that has changed, or a sheet that does not fit: running says so
            tables = [datasets.load(session, each, settings) for each in (dataset, *sheets)]
            details = details or datasets.details_of(tables[0])
            table = for_rules(tables, settings)[0]
            details = datasets.details_of(table) | {"n_rows": table.n_rows, "n_columns": len(table.columns)}
    return ShownTable.of(dataset, **details) if details else None
