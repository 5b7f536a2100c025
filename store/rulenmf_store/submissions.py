"""Accepting a job or a study: check it whole, then commit it. A refusal stores nothing."""

from typing import NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline import dry_run as dry_runs
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.problem import Problem
from rulenmf.references.knowledge import Knowledge
from rulenmf.studies import Setting, plan
from rulenmf_store import inputs, known, uploads, usage
from rulenmf_store.database import Database
from rulenmf_store.errors import QueueFullError
from rulenmf_store.idempotency import NO_KEY, Idempotency, lock_user
from rulenmf_store.inputs import Uploads
from rulenmf_store.models import Input, InputTable, Job, Study
from rulenmf_store.settings import Settings
from rulenmf_store.spec import JobFields, StudyFields, fields_of
from rulenmf_store.uploads import SourceTable


class Checked(NamedTuple):
    """A request that can run. `jobs` holds each job's setting, and the most factors that it may have."""

    task: Task
    sources: list[SourceTable]
    rule_warnings: list[str]
    problem: Problem
    jobs: list[tuple[Setting, int]]
    known: dict[str, SourceTable]


def check(database: Database, settings: Settings, user: str, fields: JobFields, files: Uploads) -> Checked:
    """Read the request's tables and rules, and raise an InputError if it cannot run. Stores nothing."""
    study = StudyOptions(**fields_of(StudyOptions, fields)) if isinstance(fields, StudyFields) else None
    if study:
        settings.check("max_study_jobs", study.grid.size, "the number of jobs in the grid")
    task, sources, warnings = inputs.gather(database, user, fields, files, settings)
    main, *others = (source.table for source in sources)
    by_role = known.gather(database, user, fields, files, settings)
    knowledge = Knowledge(**{role: source.table for role, source in by_role.items()})
    problem = JobInput(task, main, others, settings, study, warnings, knowledge=knowledge).problem
    jobs = [(Setting(k=problem.task.k, solver=problem.task.solver), problem.k)]
    if study:
        members = plan(problem, study)
        one_for_each_k = {str(each.k): each for each in members}
        factors = {k: problem.with_setting(each.k, each.solver).k for k, each in one_for_each_k.items()}
        jobs = [(each, factors[str(each.k)]) for each in members]
        all_of_G = 8 * sum(k for _, k in jobs) * problem.X.shape[1]
        settings.check("max_memory_bytes", all_of_G, "the memory for the study's summary, in bytes,")
    return Checked(task, sources, warnings, problem, jobs, by_role)


def dry_run(
    database: Database, settings: Settings, user: str, fields: JobFields, files: Uploads
) -> dry_runs.DryRun:
    """What `submit` would accept, or the InputError that it would raise. Stores nothing."""
    checked = check(database, settings, user, fields, files)
    return dry_runs.dry_run(checked.problem, len(checked.jobs))


def submit(
    database: Database,
    settings: Settings,
    user: str,
    fields: JobFields,
    files: Uploads,
    once: Idempotency = NO_KEY,
) -> Job | Study:
    """Wake the workers afterwards. A repeat under the same idempotency key gives what the first made."""
    with database.transaction() as session:
        if earlier := _admit(session, settings, user, once, 1):
            return earlier
        usage.require_room(session, settings, user)
    checked = check(database, settings, user, fields, files)

    with database.transaction() as session:
        lock_user(session, user)
        if earlier := _admit(session, settings, user, once, len(checked.jobs)):
            return earlier
        sources = [*checked.sources, *checked.known.values()]
        ids = [uploads.keep_for_job(session, settings, user, each) for each in sources]
        stored = Input(
            owner=user,
            task=checked.task.model_dump(mode="json"),
            notes={
                "warnings": checked.rule_warnings,
                "known": list(checked.known),
                **inputs.written_rules(files),
            },
            tables=[InputTable(position=at, dataset_id=each) for at, each in enumerate(ids)],
        )
        once.mark(stored)
        session.add(stored)
        session.flush()
        accepted = _enqueue(session, stored, fields, checked)
        usage.require_quota(session, settings, user)
        return accepted


def _admit(
    session: Session, settings: Settings, user: str, once: Idempotency, new_jobs: int
) -> Job | Study | None:
    """What this request already made, if it is a repeat. Otherwise, refuse it if the queue is full."""
    if earlier := once.earlier(session, Input, user):
        study = session.scalar(select(Study).where(Study.input_id == earlier.id))
        return study or session.scalar(select(Job).where(Job.input_id == earlier.id))
    settings.check("max_waiting_jobs", new_jobs, "the number of jobs in the grid")
    waiting = session.scalar(select(func.count()).where(Job.owner == user, Job.status == "queued")) or 0
    if waiting + new_jobs > settings.max_waiting_jobs:
        raise QueueFullError(
            f"You have {waiting:,} jobs waiting, and {new_jobs:,} more would exceed the limit of "
            f"{settings.max_waiting_jobs:,} (RULENMF_MAX_WAITING_JOBS). Try again when some have started."
        )
    return None


def _enqueue(session: Session, stored: Input, fields: JobFields, checked: Checked) -> Job | Study:
    common = {"owner": stored.owner, "input_id": stored.id, "name": fields.name, "shared": fields.shared}
    options = checked.problem.study
    study = options and Study(options=options.model_dump(mode="json"), **common)
    if study:
        session.add(study)
        session.flush()
    jobs = [
        Job(
            setting=setting.model_dump(mode="json"),
            study_id=study and study.id,
            reserved_bytes=_result_bytes(checked.problem, k),
            **common,
        )
        for setting, k in checked.jobs
    ]
    session.add_all(jobs)
    session.flush()
    return study or jobs[0]


def _result_bytes(problem: Problem, k: int) -> int:
    """An estimate: F and the shares, two masks, G, a name for each row and column, and the document."""
    n_rows, n_columns = problem.table.n_rows, problem.X.shape[1]
    return int(((18 + 24 * problem.task.fixed) * k + 20) * n_rows + (8 * k + 40) * n_columns + 3000 * k)
