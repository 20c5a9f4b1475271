"""Studies, chunks and results"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

WHOLE = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
MEASURES = ("truth", "bias", "relative_bias", "empirical_se", "model_se", "rmse", "coverage", "power")
# The views are public. They keep their columns, whatever becomes of the tables.
VIEWS = {
    "results": (
        "result_rows",
        *("scenario", "analysis", "quantity", "strategy", "outcome", "term", "time"),
        *("estimate", "se", "lower", "upper", "replicates", "failed"),
        *(measure + suffix for measure in MEASURES for suffix in ("", "_mcse")),
    ),
    "notes": ("note_rows", "scenario", "analysis", "message"),
    "coefficients": ("coefficient_rows", "analysis", "model", "term", "estimate", "se"),
}


def upgrade() -> None:
    op.create_table(
        "datasets",
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("row_count", WHOLE, nullable=False),
        sa.PrimaryKeyConstraint("hash", name=op.f("pk_datasets")),
    )
    op.create_table(
        "processes",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("code_version", sa.Text(), nullable=False),
        sa.Column("seen_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_processes")),
    )
    op.create_table(
        "dataset_parts",
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("position", WHOLE, nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["hash"], ["datasets.hash"], name=op.f("fk_dataset_parts_hash"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("hash", "position", name=op.f("pk_dataset_parts")),
    )
    op.create_table(
        "studies",
        sa.Column("id", WHOLE, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("spec", sa.Text(), nullable=False),
        sa.Column("dataset", sa.Text(), nullable=True),
        sa.Column("code_version", sa.Text(), nullable=False),
        sa.Column("packages", sa.Text(), nullable=False),
        sa.Column("priority", WHOLE, nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("chunk_size", WHOLE, nullable=False),
        sa.Column("chunks", WHOLE, nullable=False),
        sa.Column("chunks_done", WHOLE, nullable=False),
        sa.Column("replicates", WHOLE, nullable=False),
        sa.Column("replicates_done", WHOLE, nullable=False),
        sa.Column("submitted_at", sa.Double(), nullable=False),
        sa.Column("finished_at", sa.Double(), nullable=True),
        sa.CheckConstraint(
            "(state = 'failed') = (error IS NOT NULL)", name=op.f("ck_studies_failure_has_a_reason")
        ),
        sa.CheckConstraint(
            "state IN ('queued', 'running', 'done', 'failed', 'cancelled')", name=op.f("ck_studies_state")
        ),
        sa.CheckConstraint(
            "chunks_done BETWEEN 0 AND chunks", name=op.f("ck_studies_no_chunk_counted_twice")
        ),
        sa.CheckConstraint(
            "replicates_done BETWEEN 0 AND replicates", name=op.f("ck_studies_no_replicate_counted_twice")
        ),
        sa.ForeignKeyConstraint(["dataset"], ["datasets.hash"], name=op.f("fk_studies_dataset")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_studies")),
        sa.UniqueConstraint("fingerprint", name=op.f("uq_studies_fingerprint")),
        sqlite_autoincrement=True,
    )
    with op.batch_alter_table("studies", schema=None) as batch_op:
        batch_op.create_index(batch_op.f("ix_studies_name"), ["name"], unique=False)
        batch_op.create_index(batch_op.f("ix_studies_state"), ["state"], unique=False)

    op.create_table(
        "chunks",
        sa.Column("id", WHOLE, nullable=False),
        sa.Column("study_id", WHOLE, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("scenario", sa.Text(), nullable=False),
        sa.Column("start", WHOLE, nullable=False),
        sa.Column("size", WHOLE, nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("attempts", WHOLE, nullable=False),
        sa.Column("token", sa.Text(), nullable=True),
        sa.Column("lease_until", sa.Double(), nullable=True),
        sa.Column("sent_at", sa.Double(), nullable=True),
        sa.Column("worker", sa.Text(), nullable=True),
        sa.Column("seconds", sa.Double(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.CheckConstraint(
            "(state = 'running') = (lease_until IS NOT NULL)", name=op.f("ck_chunks_running_has_a_lease")
        ),
        sa.CheckConstraint(
            "(state = 'running') = (token IS NOT NULL)", name=op.f("ck_chunks_running_has_a_token")
        ),
        sa.CheckConstraint(
            "kind IN ('part', 'reference', 'replicates', 'summary')", name=op.f("ck_chunks_kind")
        ),
        sa.CheckConstraint("state <> 'sent' OR sent_at IS NOT NULL", name=op.f("ck_chunks_sent_has_a_time")),
        sa.CheckConstraint(
            "state IN ('blocked', 'waiting', 'sent', 'running', 'done', 'failed')",
            name=op.f("ck_chunks_state"),
        ),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name=op.f("fk_chunks_study_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_chunks")),
        sa.UniqueConstraint(
            "study_id", "kind", "scenario", "start", name=op.f("uq_chunks_study_id_kind_scenario_start")
        ),
        sqlite_autoincrement=True,
    )
    with op.batch_alter_table("chunks", schema=None) as batch_op:
        batch_op.create_index(
            batch_op.f("ix_chunks_state_study_id_id"), ["state", "study_id", "id"], unique=False
        )

    op.create_table(
        "coefficient_rows",
        sa.Column("study_id", WHOLE, nullable=False),
        sa.Column("position", WHOLE, nullable=False),
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("term", sa.Text(), nullable=False),
        sa.Column("estimate", sa.Double(), nullable=True),
        sa.Column("se", sa.Double(), nullable=True),
        sa.Column("analysis", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name=op.f("fk_coefficient_rows_study_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("study_id", "position", name=op.f("pk_coefficient_rows")),
    )
    op.create_table(
        "note_rows",
        sa.Column("study_id", WHOLE, nullable=False),
        sa.Column("position", WHOLE, nullable=False),
        sa.Column("scenario", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("analysis", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name=op.f("fk_note_rows_study_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("study_id", "position", name=op.f("pk_note_rows")),
    )
    op.create_table(
        "result_rows",
        sa.Column("study_id", WHOLE, nullable=False),
        sa.Column("position", WHOLE, nullable=False),
        sa.Column("scenario", sa.Text(), nullable=False),
        sa.Column("quantity", sa.Text(), nullable=False),
        sa.Column("strategy", sa.Text(), nullable=False),
        sa.Column("outcome", sa.Text(), nullable=False),
        sa.Column("term", sa.Text(), nullable=False),
        sa.Column("time", sa.Double(), nullable=True),
        sa.Column("estimate", sa.Double(), nullable=True),
        sa.Column("se", sa.Double(), nullable=True),
        sa.Column("lower", sa.Double(), nullable=True),
        sa.Column("upper", sa.Double(), nullable=True),
        sa.Column("replicates", WHOLE, nullable=False),
        sa.Column("failed", WHOLE, nullable=False),
        sa.Column("truth", sa.Double(), nullable=True),
        sa.Column("truth_mcse", sa.Double(), nullable=True),
        sa.Column("bias", sa.Double(), nullable=True),
        sa.Column("bias_mcse", sa.Double(), nullable=True),
        sa.Column("relative_bias", sa.Double(), nullable=True),
        sa.Column("relative_bias_mcse", sa.Double(), nullable=True),
        sa.Column("empirical_se", sa.Double(), nullable=True),
        sa.Column("empirical_se_mcse", sa.Double(), nullable=True),
        sa.Column("model_se", sa.Double(), nullable=True),
        sa.Column("model_se_mcse", sa.Double(), nullable=True),
        sa.Column("rmse", sa.Double(), nullable=True),
        sa.Column("rmse_mcse", sa.Double(), nullable=True),
        sa.Column("coverage", sa.Double(), nullable=True),
        sa.Column("coverage_mcse", sa.Double(), nullable=True),
        sa.Column("power", sa.Double(), nullable=True),
        sa.Column("power_mcse", sa.Double(), nullable=True),
        sa.Column("analysis", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name=op.f("fk_result_rows_study_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("study_id", "position", name=op.f("pk_result_rows")),
    )
    op.create_table(
        "chunk_failures",
        sa.Column("chunk_id", WHOLE, nullable=False),
        sa.Column("position", WHOLE, nullable=False),
        sa.Column("analysis", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("replicates", WHOLE, nullable=False),
        sa.ForeignKeyConstraint(
            ["chunk_id"], ["chunks.id"], name=op.f("fk_chunk_failures_chunk_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("chunk_id", "position", name=op.f("pk_chunk_failures")),
    )
    op.create_table(
        "chunk_outputs",
        sa.Column("chunk_id", WHOLE, nullable=False),
        sa.Column("header", sa.Text(), nullable=False),
        sa.Column("numbers", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["chunk_id"], ["chunks.id"], name=op.f("fk_chunk_outputs_chunk_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("chunk_id", name=op.f("pk_chunk_outputs")),
    )
    if op.get_bind().dialect.name == "postgresql":  # compressing these takes longer than writing them
        op.execute("ALTER TABLE chunk_outputs ALTER COLUMN numbers SET STORAGE EXTERNAL")
        op.execute("ALTER TABLE dataset_parts ALTER COLUMN content SET STORAGE EXTERNAL")
    for view, (table, *columns) in VIEWS.items():
        selected = ", ".join(f'r."{column}"' for column in ("position", *columns))
        op.execute(
            f"CREATE VIEW {view} AS SELECT s.id AS study_id, s.name AS study, {selected} "
            f"FROM {table} r JOIN studies s ON s.id = r.study_id"
        )
