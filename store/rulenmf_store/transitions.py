"""Every change of a job's status, each as one conditional statement.

The promise: an accepted job may run more than once, ends exactly once, and is never lost. A claim takes
a lease under a token that is never reused, and all that a worker then writes is conditional on it.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy import ColumnElement, Select, delete, func, select, text, update
from sqlalchemy.orm import Session, aliased

from rulenmf_store.models import CHECKPOINT, OPEN, Blob, Document, Job, Status, User

MAX_ATTEMPTS = 3  # since its last checkpoint


def claim(session: Session, worker_id: UUID, lease_seconds: float) -> Job | None:
    """Start the oldest job of the user who has the fewest running and has waited longest for a turn."""
    theirs = aliased(Job)
    running = select(func.count()).where(theirs.owner == User.name, theirs.status == "running")
    last_turn = select(func.max(theirs.started_at)).where(theirs.owner == User.name)
    turns = (
        select(
            User.name, running.scalar_subquery().label("running"), last_turn.scalar_subquery().label("last")
        )
        .cte("turns")
        .prefix_with("MATERIALIZED")  # once a user, not once a waiting job
    )
    next_job = (
        _unlocked(Job.status == "queued")
        .join(turns, turns.c.name == Job.owner)
        .order_by(turns.c.running, turns.c.last.nulls_first(), Job.position)
        .limit(1)
    )
    claimed = _move(
        session,
        "running",
        Job.id == next_job.scalar_subquery(),
        attempts=Job.attempts + 1,
        started_at=func.now(),
        worker_id=worker_id,
        lease_token=uuid4(),
        lease_expires_at=_after(lease_seconds),
    )
    return claimed[0] if claimed else None


def renew(session: Session, job: Job, lease_seconds: float, progress: Document | None) -> bool:
    """Extend the lease. False if the job is no longer this worker's: cancelled, deleted or handed on."""
    _bound_locks(session)
    statement = (
        update(Job).where(_held(job)).values(lease_expires_at=_after(lease_seconds), progress=progress)
    )
    return session.scalar(statement.returning(Job.id), execution_options=_NO_SYNC) is not None


def note_checkpoint(session: Session, job: Job, run_seconds: float) -> bool:
    """Reset the job's count of lost workers, as it has progressed. False if the lease was lost."""
    _bound_locks(session)
    statement = (
        update(Job).where(_held(job)).values(saved_seconds=run_seconds, excused_attempts=Job.attempts - 1)
    )
    return session.scalar(statement.returning(Job.id), execution_options=_NO_SYNC) is not None


def succeed(session: Session, job: Job, progress: Document) -> bool:
    """End the job as succeeded. False, with nothing changed, if the lease was lost."""
    return bool(_move(session, "succeeded", _held(job), progress=progress))


def fail(session: Session, job: Job, error: str) -> bool:
    """End the job as failed, with `error` for the user. False, and no change, if the lease was lost."""
    return bool(_move(session, "failed", _held(job), error=error))


def cancel(session: Session, which: ColumnElement[bool], *, by_admin: bool = False) -> None:
    """Ends the jobs at once. A worker learns of it from its next heartbeat, and can write nothing more."""
    in_order = select(Job.id).where(which, Job.status.in_(OPEN)).order_by(Job.position)
    locked = Job.id.in_(in_order.with_for_update(key_share=True).correlate(None))
    _move(session, "cancelled", locked, error="The admin cancelled this job." if by_admin else None)


def hand_back(session: Session, worker_id: UUID) -> Sequence[Job]:
    """Requeue the jobs of a worker that was asked to stop; it costs them no attempt."""
    held = (Job.status == "running") & (Job.worker_id == worker_id)
    return _move(session, "queued", held, attempts=Job.attempts - 1, progress=None)


def expire(session: Session, lease_seconds: float) -> Sequence[Job]:
    """Requeue the jobs whose workers fell silent, or fail those that have used up their attempts."""
    # No one can renew while Postgres is down, so after its restart every worker gets one lease to do so.
    settled = func.pg_postmaster_start_time() < _after(-lease_seconds)
    lapsed = (Job.status == "running") & (Job.lease_expires_at < func.now()) & settled
    error = (
        f"The job lost its worker {MAX_ATTEMPTS} times without getting further, so it is not tried again. "
        "This usually means that the server ran out of memory. Try a smaller table or fewer factors, or "
        "tell the admin."
    )
    spent = Job.attempts - Job.excused_attempts >= MAX_ATTEMPTS
    return [
        *_move(session, "failed", Job.id.in_(_unlocked(lapsed & spent)), error=error),
        *_move(session, "queued", Job.id.in_(_unlocked(lapsed & ~spent)), progress=None),
    ]


_NO_SYNC = {"synchronize_session": False, "populate_existing": True}


def _move(session: Session, status: Status, which: ColumnElement[bool], **values: Any) -> Sequence[Job]:
    _bound_locks(session)
    values = {"lease_token": None, "lease_expires_at": None, **values}
    if status not in OPEN:
        values["finished_at"] = func.clock_timestamp()
    statement = update(Job).where(which, Job.status.in_(OPEN)).values(status=status, **values)
    moved = session.scalars(statement.returning(Job), execution_options=_NO_SYNC).all()
    if status not in OPEN and (saved := [job.id for job in moved if job.saved_seconds]):
        checkpoints = delete(Blob).where(Blob.job_id.in_(saved), Blob.name.startswith(CHECKPOINT))
        session.execute(checkpoints, execution_options={"synchronize_session": False})
    return moved


def _bound_locks(session: Session) -> None:
    """Have Postgres drop this transaction if it idles, so that a frozen process holds no row lock."""
    session.execute(text("SET LOCAL idle_in_transaction_session_timeout = '5s'"))


def _held(job: Job) -> ColumnElement[bool]:
    return (Job.id == job.id) & (Job.status == "running") & (Job.lease_token == job.lease_token)


def _unlocked(which: ColumnElement[bool]) -> Select[UUID]:
    query = select(Job.id).where(which).correlate(None)
    return query.with_for_update(skip_locked=True, key_share=True, of=Job)


def _after(seconds: float) -> ColumnElement[Any]:
    """A time from now by the database's clock, so that machines need not agree on the time."""
    return func.now() + timedelta(seconds=seconds)
