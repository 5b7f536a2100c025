"""A job keeps the record of its request and its factors' names, and may be the validation of another."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    """Only adds columns that are null in every existing row."""
    op.add_column("jobs", sa.Column("record", sa.JSON(), nullable=True))
    op.add_column("jobs", sa.Column("factor_names", sa.JSON(), nullable=True))
    op.add_column("jobs", sa.Column("validates", sa.Uuid(), nullable=True))
    op.create_index(
        op.f("ix_jobs_validates"), "jobs", ["validates"], postgresql_where=sa.text("validates IS NOT NULL")
    )
