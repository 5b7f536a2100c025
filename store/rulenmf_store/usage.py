"""How much each user stores, and the quota on it. Sizes are summed when asked for, so they cannot drift."""

from typing import Literal
from uuid import UUID

from pydantic import AwareDatetime, BaseModel, Field
from sqlalchemy import text
from sqlalchemy.orm import Session

from rulenmf_store import disk
from rulenmf_store.errors import QuotaExceededError
from rulenmf_store.settings import Settings

# A table that is no longer listed counts for those whose jobs keep it, since only they can free it.
_TABLES_OF_USER = """
    SELECT id FROM datasets WHERE owner = users.name AND listed
    UNION SELECT dataset_id FROM inputs JOIN input_tables ON input_id = inputs.id
        JOIN datasets kept ON kept.id = dataset_id WHERE inputs.owner = users.name AND NOT kept.listed
"""
_USAGE = text(f"""
    SELECT users.name AS "user", tables.size AS table_bytes, results.size AS result_bytes,
        others.size AS other_bytes, open_jobs.*
    FROM users,
    LATERAL (
        WITH own AS ({_TABLES_OF_USER}), contents AS (
            SELECT DISTINCT sha256, size FROM own
            JOIN dataset_blobs ON dataset_id = own.id JOIN blobs ON blobs.id = blob_id
        )
        SELECT (SELECT coalesce(sum(size), 0) FROM contents)
            + (SELECT coalesce(sum(pg_column_size(details)), 0) FROM own JOIN datasets USING (id))
    ) tables (size),
    LATERAL (
        SELECT coalesce(sum(pg_column_size(document) + (SELECT sum(size) FROM blobs WHERE job_id = j.id)), 0)
        FROM jobs j JOIN results ON job_id = j.id WHERE owner = users.name
    ) results (size),
    LATERAL (
        SELECT (SELECT coalesce(sum(pg_column_size(task) + pg_column_size(notes)), 0)
                FROM inputs WHERE owner = users.name)
            + (SELECT coalesce(sum(pg_column_size(details)), 0) FROM rulesets WHERE owner = users.name)
            + (SELECT coalesce(sum(pg_column_size(summary)), 0) FROM studies WHERE owner = users.name)
    ) others (size),
    LATERAL (
        SELECT coalesce(sum(reserved_bytes), 0) AS reserved_bytes,
            count(*) FILTER (WHERE status = 'queued') AS queued_jobs,
            count(*) FILTER (WHERE status = 'running') AS running_jobs
        FROM jobs WHERE owner = users.name AND status IN ('queued', 'running')
    ) open_jobs
    WHERE CAST(:user AS text) IS NULL OR users.name = :user
""")
_ITEMS = text(f"""
    WITH requests AS (
        SELECT inputs.id, pg_column_size(task) + pg_column_size(notes) + sum(
            coalesce(pg_column_size(document), 0) + CASE WHEN finished_at IS NULL THEN reserved_bytes
            ELSE (SELECT coalesce(sum(size), 0) FROM blobs WHERE job_id = jobs.id) END
        ) AS size, (
            SELECT name FROM input_tables t JOIN datasets ON datasets.id = dataset_id
            WHERE t.input_id = inputs.id AND t.position = 0
        ) AS table_name
        FROM inputs JOIN jobs ON input_id = inputs.id LEFT JOIN results ON job_id = jobs.id
        WHERE inputs.owner = :user GROUP BY inputs.id
    )
    SELECT 'job' AS kind, jobs.id, coalesce(name, table_name) AS name, created_at, size AS bytes, 0 AS used_by
    FROM jobs JOIN requests ON requests.id = input_id WHERE study_id IS NULL
    UNION ALL
    SELECT 'study', studies.id, coalesce(name, table_name), created_at,
        size + coalesce(pg_column_size(summary), 0), 0
    FROM studies JOIN requests ON requests.id = input_id
    UNION ALL
    SELECT 'ruleset', id, name, created_at, pg_column_size(details), 0 FROM rulesets WHERE owner = :user
    UNION ALL
    SELECT CASE WHEN listed THEN 'dataset' ELSE 'job_table' END, d.id, d.name, created_at,
        pg_column_size(details)
            + (SELECT sum(size) FROM dataset_blobs JOIN blobs ON blobs.id = blob_id WHERE dataset_id = d.id),
        (SELECT count(DISTINCT input_id) FROM input_tables JOIN inputs ON inputs.id = input_id
            WHERE dataset_id = d.id AND inputs.owner = :user)
    FROM users, LATERAL ({_TABLES_OF_USER}) own JOIN datasets d USING (id) WHERE users.name = :user
    ORDER BY bytes DESC, created_at DESC LIMIT :limit
""")


class Usage(BaseModel):
    """What one user stores and runs. It holds sizes and counts only."""

    user: str
    stored_bytes: int = Field(description="Tables, results and other together")
    table_bytes: int = Field(description="Datasets, and the tables that the user's jobs keep")
    result_bytes: int
    other_bytes: int = Field(description="Rule sets, the requests of jobs, and the summaries of studies")
    reserved_bytes: int = Field(
        description="Kept for the results of unfinished jobs; the quota counts it too"
    )
    queued_jobs: int
    running_jobs: int


class StoredItem(BaseModel):
    """One thing that counts towards a user's quota."""

    kind: Literal["dataset", "job_table", "job", "study", "ruleset"] = Field(
        description="A job_table came with a job, or was deleted; it goes with the last job that uses it"
    )
    id: UUID
    name: str | None = Field(description="For a job or a study without a name, that of its table")
    created_at: AwareDatetime
    bytes: int = Field(description="Content that several tables share is in each, but counts only once")
    used_by: int = Field(description="Of a table: the number of your jobs and studies that keep it")


def largest_items(session: Session, user: str, limit: int) -> list[StoredItem]:
    """The user's own, the largest first."""
    return [StoredItem(**row._asdict()) for row in session.execute(_ITEMS, {"user": user, "limit": limit})]


def by_user(session: Session, user: str | None = None) -> list[Usage]:
    """The usage of that user, or else of all users, the largest first."""
    found = [
        Usage(stored_bytes=row.table_bytes + row.result_bytes + row.other_bytes, **row._asdict())
        for row in session.execute(_USAGE, {"user": user})
    ]
    return sorted(found, key=lambda each: (-each.stored_bytes, each.user))


def require_room(session: Session, settings: Settings, user: str, size: int = 0) -> None:
    """Call before a write of about `size` bytes. Raises QuotaExceededError or DiskFullError."""
    require_quota(session, settings, user, size)
    disk.require_space(session, settings.database_disk, size)


def require_quota(session: Session, settings: Settings, user: str, size: int = 0) -> None:
    """Refuse if the user is over quota, counting this session's writes. Exact under `lock_user`."""
    if (quota := settings.max_stored_bytes) is None:
        return
    total = size + sum(each.stored_bytes + each.reserved_bytes for each in by_user(session, user))
    if total > quota:
        raise QuotaExceededError(
            f"With this, you would store {total:,} bytes or more, but your quota is {quota:,} bytes "
            "(RULENMF_MAX_STORED_BYTES). Nothing was stored. Delete jobs or datasets that you no longer "
            "need, or ask the admin for a larger quota."
        )
