from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import CheckConstraint, inspect, text

from cohortq.results.vocabulary import result_columns
from cohortq_db import schema
from cohortq_db.database import Database
from cohortq_db.models import Base
from cohortq_db.sqlite import wal_is_safe
from cohortq_service import ServiceError


def test_the_migrations_give_the_models_schema(database):
    assert ScriptDirectory(str(schema.migrations_folder())).get_current_head() == schema.HEAD
    with database.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": schema.VERSION_TABLE})
        assert compare_metadata(context, Base.metadata) == []
        inspector = inspect(connection)
        for name, table in Base.metadata.tables.items():
            checks = {check.name for check in table.constraints if isinstance(check, CheckConstraint)}
            assert {check["name"] for check in inspector.get_check_constraints(name)} == checks
        columns = [column["name"] for column in inspector.get_columns("results")]
        assert columns == ["study_id", "study", "position", *result_columns(simulation=True)]


def test_upgrading_twice_changes_nothing(database):
    assert schema.upgrade(database) == schema.HEAD


def test_only_a_new_sqlite_file_is_set_up_unasked(empty_url):
    if empty_url.startswith("sqlite"):
        schema.connect(empty_url).close()
    else:
        with pytest.raises(ServiceError, match=r"is not set up\. Run `cohortq db upgrade`") as error:
            schema.connect(empty_url)
        assert "secret" not in str(error.value)


def test_commands_started_together_share_one_new_database(shell, empty_url):
    with ThreadPoolExecutor(3) as pool:
        said = list(
            pool.map(lambda _: shell("db", "upgrade", COHORTQ_DATABASE_URL=empty_url).stderr, range(3))
        )
    assert sorted("was set up" in line for line in said) == [False, False, True]


@pytest.mark.parametrize(
    ("revision", "message"), [("9999", "Upgrade cohortq"), ("0000", "cohortq db upgrade")]
)
def test_another_schema_is_refused(database, revision, message):
    with database.write() as connection:
        connection.execute(text("UPDATE cohortq_schema SET version_num = :revision"), {"revision": revision})
    with pytest.raises(ServiceError, match=message):
        schema.connect(database.url)


def test_somebody_elses_tables_are_left_alone(empty_url):
    with closing(Database(empty_url)) as database:
        with database.write() as connection:
            connection.execute(text("CREATE TABLE results (x integer)"))
        with pytest.raises(ServiceError, match="'results' that is not cohortq's"):
            schema.upgrade(database)


def test_the_write_ahead_log_is_used_only_where_it_is_safe():
    versions = [
        (3, 40, 1),
        (3, 44, 5),
        (3, 44, 6),
        (3, 45, 0),
        (3, 50, 7),
        (3, 51, 2),
        (3, 51, 3),
        (3, 52, 0),
    ]
    assert list(filter(wal_is_safe, versions)) == [(3, 44, 6), (3, 50, 7), (3, 51, 3), (3, 52, 0)]
