"""Validations: jobs that test another job on a new cohort.

Each keeps its own copy of that job's model, so it outlasts the job's deletion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from sqlalchemy.orm import Session

from rulenmf.core.progress import OnProgress
from rulenmf.limits import Limits
from rulenmf.options.validation import ValidationOptions
from rulenmf.pipeline.recording import recorded_request, recorded_tables
from rulenmf.results.model import Analysis, Result
from rulenmf.results.validation import Validated, Validation
from rulenmf.tables import Table
from rulenmf_store import access, datasets, results, submissions, usage
from rulenmf_store.blobs import Blobs
from rulenmf_store.database import Database
from rulenmf_store.errors import ConflictError
from rulenmf_store.idempotency import Idempotency, lock_user
from rulenmf_store.models import Dataset, Input, Job, JobResult
from rulenmf_store.settings import Settings
from rulenmf_store.spec import ValidationFields, fields_of
from rulenmf_store.uploads import SourceTable

if TYPE_CHECKING:
    from rulenmf.pipeline.new_rows import NewRows

_ARRAYS = ("shares", "row_fit", "unusual")


@dataclass(frozen=True, eq=False)
class StoredValidation:
    """What a worker needs. The first table holds the new rows, and `model` is as `load_model` gives it."""

    model: Analysis
    tables: Sequence[Table]
    options: ValidationOptions

    def run(self, limits: Limits, on_progress: OnProgress | None) -> Validated:
        from rulenmf.pipeline.validating import validate

        return validate(self._rows(limits, on_progress), self.options, on_progress)

    def check(self, limits: Limits) -> None:
        """Raises the InputError that names and columns alone can give. No cell of the matrix is read."""
        from rulenmf.pipeline.validating import covariates_of

        covariates_of(self._rows(limits, None), self.options)

    def _rows(self, limits: Limits, on_progress: OnProgress | None) -> "NewRows":
        from rulenmf.pipeline.frozen import FrozenFit  # loads Numba, which an API may never need
        from rulenmf.pipeline.new_rows import NewRows

        fit = FrozenFit.of(self.model.result, self.model.arrays)
        return NewRows(fit, self.tables[0], self.tables[1:], limits, on_progress)


def submit(
    database: Database,
    settings: Settings,
    user: str,
    job_id: str,
    fields: ValidationFields,
    sources: Sequence[SourceTable],
    once: Idempotency,
) -> Job:
    """Wake the workers afterwards. A repeat under the same idempotency key gives what the first made."""
    with database.transaction() as session:
        original = access.readable(session, Job, user, job_id)
        model, options = results.load_model(session, original), fields_of(ValidationOptions, fields)
        if model.result.design is None:  # before 0.3.0, only the request knew the unit
            unit = session.get_one(Input, original.input_id).task.get("unit_column")
            held = unit is not None and any(unit in source.table for source in sources)
            options["unit_column"] = options["unit_column"] or (unit if held else None)
    main, *sheets = tables = [source.table for source in sources]
    work = StoredValidation(model, tables, ValidationOptions(**options))
    work.check(settings)
    record = recorded_request(work.options, recorded_tables(main, sheets, read_in_place=False))

    with database.transaction() as session:
        lock_user(session, user)
        if earlier := submissions.admit(session, settings, user, once, 1):
            return cast(Job, earlier)
        stored = submissions.keep_input(session, settings, user, work.options, sources, {}, once)
        job = Job(
            owner=user,
            input_id=stored.id,
            name=fields.name,
            shared=fields.shared,
            setting=original.setting,
            validates=original.id,
            record=record.model_dump(mode="json"),
            reserved_bytes=(16 * model.result.k + 30) * main.n_rows + 3000 * model.result.k,
        )
        session.add(job)
        session.flush()
        blobs = Blobs(session, job, settings.database_disk)
        blobs.put_json("model", model.result.model_dump(mode="json", exclude={"variable_sample"}))
        blobs.put_arrays("model arrays", model.arrays)
        usage.require_quota(session, settings, user)
        return job


def load(session: Session, job: Job, settings: Settings) -> StoredValidation:
    """For a worker. Raises as `datasets.load` does."""
    stored, blobs = session.get_one(Input, job.input_id), Blobs(session, job)
    result = Result.model_validate(blobs.get_json("model"))
    model = Analysis(result, blobs.get_arrays("model arrays"), None, result.preparation.columns)
    used = (session.get_one(Dataset, each.dataset_id) for each in stored.tables)
    tables = [datasets.load(session, each, settings, guard=False) for each in used]
    return StoredValidation(model, tables, ValidationOptions(**stored.task))


def load_validation(session: Session, job: Job) -> Validation:
    """Raises ConflictError unless the job is a validation that succeeded."""
    if job.validates is None:
        raise ConflictError("This job is a fit, and no validation. Its `validate` route makes one.")
    results.require_success(job)
    return Validation.model_validate(session.get_one(JobResult, job.id).document)


def load_validated(session: Session, job: Job) -> Validated:
    """`load_validation`, with what it found of each row."""
    validation, blobs = load_validation(session, job), Blobs(session, job)
    arrays = {name: blobs.get_array(name) for name in _ARRAYS}
    return Validated(validation, arrays, blobs.get_json("names")["row_ids"])


def of_job(session: Session, user: str, job: Job) -> Sequence[Job]:
    """The latest validations of a job that the user may read."""
    query = access.visible(Job, user).where(Job.validates == job.id)
    return access.page(session, Job, query, access.Paging(None, 50))[0]
