"""From a request to the tables and the task that it names, and from a stored job back to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy.orm import Session

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import MatrixOptions, StudyOptions, Task
from rulenmf.pipeline.recording import recorded_rules
from rulenmf.references.knowledge import Knowledge
from rulenmf.results.record import RecordedInput
from rulenmf.rules import import_rules
from rulenmf.rules.formats.sets import is_binary_table
from rulenmf.tables import Reference, Table, as_table, for_rules
from rulenmf.tables.unpacking.encoding import decode_text
from rulenmf_store import access, datasets, rulesets
from rulenmf_store.database import Database
from rulenmf_store.models import Dataset, Input, Job, RuleSet, Study
from rulenmf_store.settings import Settings
from rulenmf_store.spec import (
    DatasetMatrix,
    ImportOptions,
    InlineMatrix,
    JobFields,
    PathMatrix,
    RuleSetSource,
    fields_of,
)
from rulenmf_store.uploads import SourceTable, TableUpload, obtain

_MAX_WRITTEN_BYTES = 2**20


@dataclass(frozen=True)
class Uploads:
    """The files that came with a form, not yet read."""

    table: TableUpload | None = None
    rule_tables: Sequence[TableUpload] = ()
    rules: bytes | None = None
    import_options: ImportOptions = field(default_factory=ImportOptions)
    allow_unlisted: bool = False  # whether the request may name the user's tables that only jobs keep
    known: Mapping[str, TableUpload] = field(default_factory=dict)  # by role, such as `reference`
    rules_name: str | None = None  # if `rules` came as a file

    @property
    def rules_file(self) -> RecordedInput | None:
        """For the record. Rules that came as text are recorded among the options."""
        if self.rules is None or self.rules_name is None:
            return None
        return recorded_rules(self.rules_name, self.rules, self.import_options)


class StoredJob(NamedTuple):
    """What a worker needs to run a job. The first table is X's; `warnings` came from reading its rules."""

    task: Task
    tables: list[Table]
    dataset_ids: list[UUID]
    study: StudyOptions | None
    warnings: list[str]
    files: list[Reference]
    knowledge: Knowledge
    rules_file: RecordedInput | None

    def check_files(self) -> None:
        """Raises an InputError if a file that is read in place has changed."""
        for file in self.files:
            file.check()


def gather_tables(
    database: Database,
    user: str,
    matrix: MatrixOptions,
    others: Sequence[UUID],
    uploads: Uploads,
    settings: Settings,
) -> list[SourceTable]:
    """The table of X, then the others that rules may read."""

    def stored(dataset_id: UUID) -> SourceTable:
        with database.transaction() as session:
            if uploads.allow_unlisted:
                dataset = access.usable_dataset(session, user, dataset_id)
            else:
                dataset = access.readable(session, Dataset, user, dataset_id)
            return SourceTable(datasets.load(session, dataset, settings), dataset_id)

    if isinstance(matrix, DatasetMatrix):
        main = stored(matrix.dataset)
    elif isinstance(matrix, InlineMatrix):
        main = SourceTable(_inline_table(matrix, settings))
    elif isinstance(matrix, PathMatrix):
        main = obtain(database, settings, user, matrix)
    elif uploads.table is not None:
        main = obtain(database, settings, user, uploads.table)
    else:
        raise InputError("The field 'matrix' is required.", field="matrix", code="missing_field")
    rest = [stored(each) for each in dict.fromkeys(others) if each != main.dataset_id]
    return [main, *rest, *(obtain(database, settings, user, each) for each in uploads.rule_tables)]


def gather(
    database: Database, user: str, fields: JobFields, uploads: Uploads, settings: Settings
) -> tuple[Task, list[SourceTable], list[str]]:
    """The task with its rules written out, its tables, and what reading the rules warned of."""
    task = {**fields_of(Task, fields), "matrix": MatrixOptions(**fields_of(MatrixOptions, fields.matrix))}
    others, warnings = list(fields.rule_datasets), []
    if isinstance(fields.rules, RuleSetSource):
        with database.transaction() as session:
            ruleset = access.readable(session, RuleSet, user, fields.rules.ruleset)
            task["rules"], warnings = rulesets.specs(ruleset), ruleset.details["warnings"]
            others += rulesets.readable_datasets(session, user, ruleset)
    sources = gather_tables(database, user, fields.matrix, others, uploads, settings)
    if uploads.rules is not None:
        tables, how = for_rules([source.table for source in sources], settings), uploads.import_options
        rules = import_rules(uploads.rules, tables, format=how.format, ordered=how.ordered, limits=settings)
        task["rules"], warnings = rules.specs, rules.warnings
    return Task(**task), sources, warnings


def written_rules(uploads: Uploads) -> dict[str, Any]:
    """A rules file that has comments, as it was written, so that the job's rules can be edited later."""
    content = uploads.rules or b""
    if b"#" not in content or len(content) > _MAX_WRITTEN_BYTES or is_binary_table(content):
        return {}
    return {"written": {"rules_text": decode_text(content), **uploads.import_options.model_dump()}}


def load(session: Session, job: Job, settings: Settings, *, guard: bool = True) -> StoredJob:
    """Raises as `datasets.load` does."""
    stored = session.get_one(Input, job.input_id)
    own, known = stored.dataset_ids()
    used = {each: session.get_one(Dataset, each) for each in (*own, *known.values())}
    tables = {each: datasets.load(session, dataset, settings, guard=guard) for each, dataset in used.items()}
    return StoredJob(
        task=Task.model_validate(stored.task | job.setting),
        tables=[tables[each] for each in own],
        dataset_ids=own,
        study=StudyOptions(**session.get_one(Study, job.study_id).options) if job.study_id else None,
        warnings=stored.notes["warnings"],
        files=[file.reference for each in used.values() if (file := datasets.file_of(session, each))],
        knowledge=Knowledge(**{role: tables[each].loaded(settings) for role, each in known.items()}),
        rules_file=(noted := stored.notes.get("rules_file")) and RecordedInput.model_validate(noted),
    )


def _inline_table(matrix: InlineMatrix, limits: Limits) -> Table:
    if not isinstance(matrix.values, list):
        raise InputError("In 'matrix.values': give a list of rows.", field="matrix.values")
    names = matrix.model_dump(include={"columns", "row_ids", "id_column"})
    return as_table(matrix.values, **names, limits=limits)
