"""From a request to the tables and the task that it names, and from a stored job back to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from sqlalchemy.orm import Session

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import MatrixOptions, StudyOptions, Task
from rulenmf.rules import import_rules
from rulenmf.tables import Table, as_table, oriented
from rulenmf_store import access, datasets, rulesets
from rulenmf_store.database import Database
from rulenmf_store.models import Dataset, Input, Job, RuleSet, Study
from rulenmf_store.spec import DatasetMatrix, ImportOptions, InlineMatrix, JobFields, RuleSetSource, fields_of
from rulenmf_store.uploads import SourceTable, TableUpload, obtain


@dataclass(frozen=True)
class Uploads:
    """The files that came with a form, not yet read."""

    table: TableUpload | None = None
    rule_tables: Sequence[TableUpload] = ()
    rules: bytes | None = None
    import_options: ImportOptions = field(default_factory=ImportOptions)


class StoredJob(NamedTuple):
    """What a worker needs to run a job. The first table is X's; `warnings` came from reading its rules."""

    task: Task
    tables: list[Table]
    dataset_ids: list[UUID]
    study: StudyOptions | None
    warnings: list[str]


def gather_tables(
    database: Database,
    user: str,
    matrix: MatrixOptions,
    others: Sequence[UUID],
    uploads: Uploads,
    limits: Limits,
) -> list[SourceTable]:
    """The table of X, then the others that rules may read."""

    def stored(dataset_id: UUID) -> SourceTable:
        with database.transaction() as session:
            dataset = access.readable(session, Dataset, user, dataset_id)
            return SourceTable(datasets.load(session, dataset), dataset_id)

    if isinstance(matrix, DatasetMatrix):
        main = stored(matrix.dataset)
    elif isinstance(matrix, InlineMatrix):
        main = SourceTable(_inline_table(matrix, limits))
    elif uploads.table is not None:
        main = obtain(database, user, uploads.table)
    else:
        raise InputError("The field 'matrix' is required.", field="matrix", code="missing_field")
    rest = [stored(each) for each in dict.fromkeys(others) if each != main.dataset_id]
    return [main, *rest, *(obtain(database, user, each) for each in uploads.rule_tables)]


def gather(
    database: Database, user: str, fields: JobFields, uploads: Uploads, limits: Limits
) -> tuple[Task, list[SourceTable], list[str]]:
    """The task with its rules written out, its tables, and what reading the rules warned of."""
    task = {**fields_of(Task, fields), "matrix": MatrixOptions(**fields_of(MatrixOptions, fields.matrix))}
    others, warnings = list(fields.rule_datasets), []
    if isinstance(fields.rules, RuleSetSource):
        with database.transaction() as session:
            ruleset = access.readable(session, RuleSet, user, fields.rules.ruleset)
            task["rules"], warnings = rulesets.specs(ruleset), ruleset.details["warnings"]
            others += rulesets.readable_datasets(session, user, ruleset)
    sources = gather_tables(database, user, fields.matrix, others, uploads, limits)
    if uploads.rules is not None:
        main, *sheets = (source.table for source in sources)
        tables, how = [oriented(main, sheets), *sheets], uploads.import_options
        rules = import_rules(uploads.rules, tables, format=how.format, ordered=how.ordered, limits=limits)
        task["rules"], warnings = rules.specs, rules.warnings
    return Task(**task), sources, warnings


def load(session: Session, job: Job) -> StoredJob:
    """Raises DamagedError if a stored table fails its checksum."""
    stored = session.get_one(Input, job.input_id)
    ids = [each.dataset_id for each in stored.tables]
    tables = [datasets.load(session, session.get_one(Dataset, each)) for each in ids]
    study = StudyOptions(**session.get_one(Study, job.study_id).options) if job.study_id else None
    return StoredJob(
        Task.model_validate(stored.task | job.setting), tables, ids, study, stored.notes["warnings"]
    )


def _inline_table(matrix: InlineMatrix, limits: Limits) -> Table:
    if not isinstance(matrix.values, list):
        raise InputError("In 'matrix.values': give a list of rows.", field="matrix.values")
    names = matrix.model_dump(include={"columns", "row_ids", "id_column"})
    return as_table(matrix.values, **names, limits=limits)
