"""Alembic's entry point. `cohortq db upgrade` hands it a connection; the `alembic` command uses the URL."""

import os

from alembic import context
from sqlalchemy import Connection

from cohortq_db.database import Database
from cohortq_db.models import Base
from cohortq_db.schema import VERSION_TABLE


def migrate(connection: Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=Base.metadata,
        version_table=VERSION_TABLE,
        render_as_batch=True,
        transactional_ddl=True,
    )
    with context.begin_transaction():
        context.run_migrations()


if (given := context.config.attributes.get("connection")) is not None:
    migrate(given)
else:
    with Database(os.environ["COHORTQ_DATABASE_URL"]).write() as opened:
        migrate(opened)
