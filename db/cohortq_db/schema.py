"""The schema's version, and migrating to it."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from cohortq.errors import ServiceError
from cohortq_db.database import Database
from cohortq_db.models import Base

HEAD = "0003"  # revisions count up, so that a release can tell a newer schema from an older one
VERSION_TABLE = "cohortq_schema"  # not Alembic's default, which another program in this database may use
_MIGRATION_LOCK = 0x636F686F727471


def migrations_folder() -> Path:
    """The checkout's alembic/, which a wheel carries as cohortq_db/migrations."""
    here = Path(__file__).parent
    return here / "migrations" if (here / "migrations" / "env.py").exists() else here.parents[1] / "alembic"


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    revision: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    return revision


def _refuse_newer(database: Database, revision: str | None) -> None:
    if revision is not None and revision > HEAD:
        raise ServiceError(
            f"the database {database.name} has schema {revision}, newer than this release's {HEAD}. "
            "Upgrade cohortq."
        )


def upgrade(database: Database, revision: str = HEAD) -> str | None:
    """Migrate in one transaction, one process at a time. Gives the revision that was found."""
    from alembic import command
    from alembic.config import Config

    with database.write() as connection:
        if not database.sqlite:
            connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})
        before = _revision(connection)
        _refuse_newer(database, before)
        if before is None:
            inspector = inspect(connection)
            ours = {*Base.metadata.tables, "results", "notes", "coefficients"}
            if taken := ours & {*inspector.get_table_names(), *inspector.get_view_names()}:
                raise ServiceError(
                    f"the database {database.name} already has a table '{min(taken)}' that is not cohortq's. "
                    "Give cohortq a database of its own."
                )
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
        command.upgrade(config, revision)
    return before


def connect(url: str, silence_seconds: float = float("inf")) -> Database:
    """A database with this release's schema. A new SQLite file is set up; nothing else is changed unasked."""
    database = Database(url, silence_seconds)
    try:
        with database.read() as connection:
            revision = _revision(connection)
        _refuse_newer(database, revision)
        if revision is None and database.sqlite:
            upgrade(database)
        elif revision != HEAD:
            state = (
                "is not set up"
                if revision is None
                else f"has schema {revision}, and this release needs {HEAD}"
            )
            raise ServiceError(f"the database {database.name} {state}. Run `cohortq db upgrade`.")
    except BaseException:
        database.close()
        raise
    return database
