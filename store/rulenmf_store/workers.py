"""Which workers are alive."""

from datetime import timedelta
from uuid import UUID

from sqlalchemy import delete, func, select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.orm import Session

from rulenmf_store.models import Worker


def report_alive(session: Session, worker_id: UUID, seconds: float) -> None:
    """Count the worker as alive for that many seconds from now."""
    life = {"alive_until": func.now() + timedelta(seconds=seconds)}
    session.execute(
        insert(Worker).values(id=worker_id, **life).on_conflict_do_update("pk_workers", set_=life)
    )


def report_gone(session: Session, worker_id: UUID) -> None:
    session.execute(delete(Worker).where(Worker.id == worker_id))


def count_alive(session: Session) -> int:
    """Workers whose last report has not run out, by the database's clock."""
    return session.scalar(select(func.count()).where(Worker.alive_until > func.now())) or 0
