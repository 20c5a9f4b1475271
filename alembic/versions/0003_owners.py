"""Who submitted each study, and what troubles a worker. Studies already stored have no owner."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("studies", sa.Column("owner", sa.Text(), nullable=True))
    op.add_column("processes", sa.Column("trouble", sa.Text(), nullable=True))
    op.create_table(
        "submissions",
        sa.Column("study_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("submitter", sa.Text(), nullable=False),
        sa.Column("submitted_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name="fk_submissions_study_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("study_id", "submitter", name="pk_submissions"),
    )
