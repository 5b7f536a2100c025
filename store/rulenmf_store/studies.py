"""A study's state, which follows from its jobs, and its summary."""

from collections import Counter
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.orm import Session

from rulenmf.options import StudyOptions
from rulenmf.studies import Member, Summary, summarize
from rulenmf_store import access, results, transitions
from rulenmf_store.models import OPEN, STATUSES, Document, Job, JobResult, Status, Study


class State(NamedTuple):
    """A study's status, its jobs' ids in the order of the grid, and how many have each status."""

    status: Status
    jobs: list[UUID]
    counts: dict[Status, int]
    finished_at: datetime | None


def state(session: Session, study: Study) -> State:
    query = select(Job.id, Job.status, Job.finished_at).where(Job.study_id == study.id)
    jobs = session.execute(query.order_by(Job.position)).all()
    counts = Counter(job.status for job in jobs)
    status = _status(counts, study.cancelled)
    finished_at = None if status in OPEN else max((job.finished_at for job in jobs), default=None)
    return State(status, [job.id for job in jobs], {each: counts[each] for each in STATUSES}, finished_at)


def succeeded_jobs(session: Session, study_id: UUID) -> list[UUID]:
    """Those of its jobs that have a result."""
    return list(session.scalars(select(Job.id).filter_by(study_id=study_id, status="succeeded")))


def cancel(session: Session, user: str, study_id: str) -> Study:
    study = access.cancellable(session, Study, user, study_id)
    if state(session, study).status in OPEN:
        study.cancelled = True
        transitions.cancel(session, Job.study_id == study.id, by_admin=study.owner != user)
    return study


def summary(session: Session, study: Study) -> Summary:
    """The summary of a study that has ended, computed on first use and then stored."""
    if study.summary is None:
        jobs = session.scalars(select(Job).where(Job.study_id == study.id).order_by(Job.position)).all()
        options = StudyOptions.model_validate(study.options)
        study.summary = summarize(options, [_member(session, job) for job in jobs]).model_dump(mode="json")
    return Summary.model_validate(study.summary)


def _status(counts: Counter[Status], cancelled: bool) -> Status:
    if counts["queued"] == counts.total():
        return "queued"
    if counts["queued"] or counts["running"]:
        return "running"
    if cancelled or counts["cancelled"] == counts.total():
        return "cancelled"
    return "succeeded" if counts["succeeded"] else "failed"


def _member(session: Session, job: Job) -> Member:
    member: Document = {"job_id": str(job.id), "setting": job.setting, "status": job.status}
    if stored := session.get(JobResult, job.id):
        G = results.load_array(session, job, "G")
        member |= {"result": stored.document, "assessment": stored.assessment, "G": G}
    return Member.model_validate(member)
