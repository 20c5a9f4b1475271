"""A note is a warning or information. Those already stored stay what they were shown as: warnings."""

from alembic import op

revision = "0002"
down_revision = "0001"

# The new column comes last, so that a query which reads the view by position still works.
NOTES = (
    "notes AS SELECT s.id AS study_id, s.name AS study, "
    'r."position", r."scenario", r."analysis", r."message", r."level" '
    "FROM note_rows r JOIN studies s ON s.id = r.study_id"
)


def upgrade() -> None:
    op.execute(
        "ALTER TABLE note_rows ADD COLUMN level TEXT DEFAULT 'warning' NOT NULL "
        "CONSTRAINT ck_note_rows_level CHECK (level IN ('warning', 'information'))"
    )
    if op.get_bind().dialect.name == "postgresql":  # which keeps grants, and users' views of this one
        op.execute(f"CREATE OR REPLACE VIEW {NOTES}")
    else:
        op.execute("DROP VIEW notes")
        op.execute(f"CREATE VIEW {NOTES}")
