"""A blob may belong to several datasets, so that a user's repeated uploads are stored once."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    """Only moves each blob's link to its dataset into a table of its own. No chunk is touched."""
    op.create_table(
        "dataset_blobs",
        sa.Column("dataset_id", sa.Uuid(), nullable=False),
        sa.Column("blob_id", sa.Uuid(), nullable=False),
        sa.PrimaryKeyConstraint("dataset_id", "blob_id", name=op.f("pk_dataset_blobs")),
        sa.ForeignKeyConstraint(
            ["dataset_id"], ["datasets.id"], name=op.f("fk_dataset_blobs_dataset_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(["blob_id"], ["blobs.id"], name=op.f("fk_dataset_blobs_blob_id")),
    )
    op.execute("INSERT INTO dataset_blobs SELECT dataset_id, id FROM blobs WHERE dataset_id IS NOT NULL")
    op.create_index(op.f("ix_dataset_blobs_blob_id"), "dataset_blobs", ["blob_id"])
    op.drop_column("blobs", "dataset_id")  # its index, foreign key and check go with it
    op.create_index(op.f("ix_blobs_sha256"), "blobs", ["sha256"], postgresql_where=sa.text("job_id IS NULL"))
