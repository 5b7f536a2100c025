"""The saved states of a running job. They are blobs, and `transitions` deletes them when the job ends."""

from collections.abc import Collection, Mapping
from pathlib import Path

from sqlalchemy import delete, select, text
from sqlalchemy.orm import Session

from rulenmf.core.checkpoints import State
from rulenmf_store import disk, transitions
from rulenmf_store.blobs import Blobs
from rulenmf_store.models import CHECKPOINT, Blob, Job


def names(session: Session, job: Job) -> set[str]:
    query = select(Blob.name).where(Blob.job_id == job.id, Blob.name.startswith(CHECKPOINT))
    return {name.removeprefix(CHECKPOINT) for name in session.scalars(query)}


def load(session: Session, job: Job, name: str) -> State:
    """Load a saved state. Raises NotFoundError or DamagedError."""
    return Blobs(session, job).get_arrays(CHECKPOINT + name)


def save(
    session: Session,
    job: Job,
    states: Mapping[str, State],
    obsolete: Collection[str],
    run_seconds: float,
    watched: Path | None = None,
) -> bool:
    """Store these states, and drop the `obsolete` ones. False, with no change, if the lease was lost.

    Raises DiskFullError if that would leave the `watched` disk no room for the job's result.
    """
    size = sum(array.nbytes for state in states.values() for array in state.values())
    if states:
        disk.require_space(session, watched, size + job.reserved_bytes)
    session.execute(text("SET LOCAL synchronous_commit = off"))  # a crash then leaves the last save but one
    replaced = Blob.name.in_([CHECKPOINT + name for name in (*states, *obsolete)])
    old = session.scalars(select(Blob.id).where(Blob.job_id == job.id, replaced)).all()
    for name, state in states.items():
        Blobs(session, job, watched).put_arrays(CHECKPOINT + name, state)
    # The job is locked after the slow part, and before the old states, in the order that its ending takes.
    if not transitions.note_checkpoint(session, job, run_seconds):
        session.rollback()
        return False
    session.execute(delete(Blob).where(Blob.id.in_(old)), execution_options={"synchronize_session": False})
    return True
