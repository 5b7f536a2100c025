"""A full disk. Postgres stops altogether when it cannot write its log, so large writes stop short of that."""

import shutil
from pathlib import Path

from sqlalchemy import text
from sqlalchemy.orm import Session

from rulenmf_store.errors import DiskFullError

RESERVE_BYTES = 64 * 2**20  # four files of the log: room to go on reading, cancelling and deleting
_DISK_FULL = "53100"  # Postgres's SQLSTATE
# Deleting gives no space back to the disk; Postgres keeps it for new rows. Pages add about 4% to a value.
_REUSABLE = text("SELECT pg_table_size('chunks') - 1.05 * coalesce(sum(pg_column_size(data)), 0) FROM chunks")


def require_space(session: Session, disk: Path | None, size: int = 0) -> None:
    """Raises DiskFullError unless `size` bytes fit, with their log, on the disk that holds that folder."""
    if disk is None:
        return
    free, needed = shutil.disk_usage(disk).free - RESERVE_BYTES, 2 * size
    if free < 0 or (free < needed and free + session.scalar(_REUSABLE) < needed):
        raise DiskFullError(f"{needed:,} bytes are needed, and {max(free, 0):,} are free")


def is_full(error: BaseException) -> bool:
    """Whether this says that the database's disk is full, by our own check or by Postgres's word."""
    cause = getattr(error, "orig", error)
    return isinstance(error, DiskFullError) or getattr(cause, "sqlstate", None) == _DISK_FULL
