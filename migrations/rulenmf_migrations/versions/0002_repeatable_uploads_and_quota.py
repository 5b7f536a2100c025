"""Idempotency keys for uploads, the digest of a table's files, a job's room for its result, and its saves."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Only adds columns, so no stored row is rewritten."""
    for table in ("datasets", "rulesets"):
        op.add_column(table, sa.Column("idempotency_key", sa.Text()))
        op.add_column(table, sa.Column("request_sha256", sa.LargeBinary()))
        op.create_unique_constraint(
            op.f(f"uq_{table}_owner_idempotency_key"), table, ["owner", "idempotency_key"]
        )
    op.add_column("datasets", sa.Column("source_sha256", sa.LargeBinary()))
    op.add_column("datasets", sa.Column("path", sa.Text()))
    op.create_index(op.f("ix_datasets_source_sha256"), "datasets", ["source_sha256"])
    op.add_column("jobs", sa.Column("reserved_bytes", sa.BigInteger(), server_default="0", nullable=False))
    op.add_column("jobs", sa.Column("saved_seconds", sa.Double(), server_default="0", nullable=False))
    op.add_column("jobs", sa.Column("excused_attempts", sa.Integer(), server_default="0", nullable=False))
