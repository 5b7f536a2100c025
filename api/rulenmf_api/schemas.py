"""What the routes answer with."""

from typing import Any, Generic, Self, TypeVar
from uuid import UUID

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from rulenmf.options import KOption, RuleFormat, RuleSpec, SolverOptions
from rulenmf.results.record import RecordedRequest
from rulenmf.studies import Summary
from rulenmf_store import models
from rulenmf_store.models import Status
from rulenmf_store.usage import StoredItem, Usage

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    """One page of a list."""

    items: list[Item] = Field(description="Newest first")
    next: str | None = Field(description="The `cursor` of the next page; null on the last")


class OwnedResource(BaseModel):
    """What jobs, studies, datasets and rule sets all have."""

    model_config = ConfigDict(from_attributes=True)

    id: UUID
    name: str | None
    owner: str
    shared: bool
    created_at: AwareDatetime

    @classmethod
    def of(cls, row: models.Owned, **more: Any) -> Self:
        """Fields come from the row's attributes of the same names, unless given in `more`."""
        own = {name: getattr(row, name) for name in cls.model_fields if name not in more}
        return cls.model_validate(own | more)


class Progress(BaseModel):
    """Where a running job is. `objective` is null outside the fit."""

    stage: str
    iteration: int
    objective: float | None
    resumed: bool = Field(
        False, description="It went on from a checkpoint, after its worker was lost or stopped"
    )


class Job(OwnedResource):
    """A job's state. Its result has routes of its own."""

    status: Status
    attempts: int = Field(description="Times it was started; a worker that hands it back uses none")
    progress: Progress | None
    error: str | None = Field(description="Why it failed, or that the admin cancelled it")
    started_at: AwareDatetime | None
    finished_at: AwareDatetime | None
    k: KOption = Field(description="As asked for; the result has the number that `auto` chose")
    solver: SolverOptions = Field(description="As asked for; the result has the defaults resolved")
    study_id: UUID | None
    validates: UUID | None = Field(None, description="Of a validation: the job that it tests")
    record: RecordedRequest | None = Field(
        None, description="Its files and options, but for a list of rules. Null for a job from before 0.3.0."
    )


class JobEntry(Job):
    """A job, as lists show it."""

    table: str | None = Field(description="The name of its table")


def job_reply(job: models.Job) -> Job:
    """A job as a reply. `k` and `solver` are its own, which differ among the jobs of a study."""
    return Job.of(job, **job.setting)


def redacted_job_reply(job: models.Job) -> Job:
    """A job as the admin sees it on cancelling: without anything that may quote its data."""
    k = job.setting["k"]
    unlabelled = job.setting | {"k": sum(k.values()) if isinstance(k, dict) else k}
    return Job.of(job, **unlabelled, name=None, error=None, progress=None, record=None, validates=None)


class QueueEntry(BaseModel):
    """A job that has not ended, with nothing of its data."""

    model_config = ConfigDict(from_attributes=True)

    id: UUID
    owner: str
    status: Status
    study_id: UUID | None
    created_at: AwareDatetime
    started_at: AwareDatetime | None


class UsageReport(BaseModel):
    """Use by user, the largest first."""

    items: list[Usage]
    max_stored_bytes: int | None = Field(description="Each user's quota; null if there is none")


class StoredItems(BaseModel):
    """What one user stores, the largest first."""

    items: list[StoredItem]


class StudyEntry(OwnedResource):
    """A study's state."""

    status: Status = Field(description="Succeeded once all jobs have ended and at least one succeeded")
    counts: dict[Status, int] = Field(description="Its jobs, by status")
    finished_at: AwareDatetime | None


class ListedStudy(StudyEntry):
    """A study, as lists show it."""

    table: str | None = Field(description="The name of its table")


class Study(StudyEntry):
    """A study, with its jobs in the order of the grid."""

    jobs: list[UUID]
    summary: Summary | None = Field(description="Null until it ends")


class Cells(BaseModel):
    """A matrix with its names, in the form that a job's `matrix` takes."""

    columns: list[str]
    row_ids: list[str] | None
    values: list[list[float | str | None]]


class RowIds(BaseModel):
    """The ids of a job's rows."""

    row_ids: list[str] | None = Field(description="Null if its table has none")


class Transformed(Cells):
    """The new rows' loadings."""

    membership: list[list[int]]
    shares: list[list[float]]
    row_fit: list[float] = Field(description="The cosine of each row and its fit, from 0 to 1")
    unusual: list[bool] = Field(description="Whether a row fits clearly worse than the job's own rows did")
    weight_lost: list[float] = Field(description="By factor, the part of its weight in absent columns")
    amounts: list[list[float]] | None = Field(None, description="With `fixed`, as are its two bounds")
    amounts_low: list[list[float]] | None = None
    amounts_high: list[list[float]] | None = None
    warnings: list[str]


class NamedFactors(BaseModel):
    """A job's factors, in order."""

    names: list[str | None]


class DatasetEntry(OwnedResource):
    """A dataset, as lists show it."""

    n_rows: int
    n_columns: int
    path: str | None = Field(description="The file that is read in place; null for an upload")


class Dataset(DatasetEntry):
    """A stored table, and how its file was read."""

    columns: list[str] = Field(description="All but the id column")
    text_columns: list[str] = Field(description="They stay out of X, and rules can use them")
    id_column: str | None
    sparse: bool
    read_as: dict[str, Any] = Field(description="How the file was read: format, encoding, delimiter, …")
    warnings: list[str]
    preview: Cells = Field(description="The first rows and columns")


class RuleSetRule(RuleSpec):
    """A rule of a rule set."""

    support: int = Field(description="Rows covered")


class RuleSetEntry(OwnedResource):
    """A rule set, as lists show it."""

    n_rules: int
    coverage: float = Field(description="Share of rows under at least one rule")


class RuleSet(RuleSetEntry):
    """Stored rules, with the rows that they cover in their datasets."""

    datasets: list[UUID]
    format: RuleFormat
    ordered: bool
    rules: list[RuleSetRule]
    warnings: list[str]


def ruleset_reply(ruleset: models.RuleSet) -> RuleSet:
    """A rule set as a reply. Call it inside the session, since it loads the rules lazily."""
    details = ruleset.details
    rules = [spec | {"support": n} for spec, n in zip(details["specs"], details["supports"], strict=True)]
    return RuleSet.of(ruleset, **details, rules=rules)


class Health(BaseModel):
    """The API's process answers."""

    status: str = "ok"


class Readiness(BaseModel):
    """Whether a job would run, and if not, which part is missing."""

    ready: bool
    database: bool
    database_schema: bool = Field(alias="schema")
    broker: bool
    workers: int = Field(description="Live workers")
    detail: str | None = Field(description="What is wrong")
