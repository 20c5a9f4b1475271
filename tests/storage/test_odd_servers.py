"""Servers that are not as we would set them up, and URLs that are not as we would write them."""

from contextlib import closing

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from sqlalchemy import text

import cohortq
from cohortq.study.preparation import prepare_study
from cohortq_db.database import Database
from cohortq_db.faults import Outage, Refusal
from cohortq_db.ledger import Ledger
from cohortq_db.submission import store_study
from cohortq_db.urls import parse_database_url
from cohortq_service import Client
from cohortq_workers.broker import Broker
from cohortq_workers.reconciler import reconcile_forever
from support.servers import PgBouncer, Relay, free_port
from support.studies import SIMULATION

NAME = "Ærø 研究"


def test_a_silent_connection_is_given_up_and_a_slow_answer_is_not(postgres):
    with (
        closing(Relay(postgres.port)) as relay,
        closing(Database(relay.instead_of(postgres.url("postgres")), 1)) as db,
    ):
        trickle = "SELECT repeat('x', 100000), pg_sleep(0.3) FROM generate_series(1, 5)"
        with db.read() as connection:
            assert len(connection.execute(text(trickle)).all()) == 5
        with pytest.raises(Outage, match="said nothing for 1 seconds"), db.write() as connection:
            relay.silence()
            connection.execute(text("SELECT 1"))
        for _ in range(2):  # the second time, it is a connection in the pool that has gone silent
            with db.read() as connection:
                assert connection.scalar(text("SELECT 1")) == 1
            relay.silence()


def test_a_silent_broker_is_given_up(valkey):
    with closing(Relay(valkey.port)) as relay, closing(Broker(relay.instead_of(valkey.url), 1)) as broker:
        broker.ping()
        relay.silence()
        with pytest.raises(Outage, match="Timeout"):
            broker.ping()
        broker.ping()


@pytest.mark.skipif(PgBouncer.program is None, reason="PgBouncer is not installed")
@pytest.mark.filterwarnings("ignore::cohortq.CohortqWarning")
def test_pgbouncer_in_transaction_mode(postgres):
    with closing(PgBouncer(postgres)) as bouncer:
        url = postgres.new_database().replace(str(postgres.port), str(bouncer.port))
        with Client(url) as client, closing(Database(url)) as other:
            client.upgrade()
            results = client.run(SIMULATION, workers=2, chunk_size=1)
            with other.read() as connection:  # nothing of ours is left in a session for its next client
                assert connection.scalar(text("SHOW idle_in_transaction_session_timeout")) == "0"
    assert set(results.replicates) == {SIMULATION["simulation"]["replicates"]}


def test_a_sql_ascii_database_works_and_one_that_lacks_letters_says_so(postgres):
    with Client(postgres.new_database(options="ENCODING 'SQL_ASCII' TEMPLATE template0")) as client:
        client.upgrade()
        assert client.status(client.submit(SIMULATION, overrides={"name": NAME})).name[0] == NAME
    with Client(postgres.new_database(options="ENCODING 'LATIN1' TEMPLATE template0")) as client:
        client.upgrade()
        with pytest.raises(Refusal, match="ENCODING 'UTF8'"):
            client.submit(SIMULATION, overrides={"name": NAME})


def test_a_read_only_server_can_be_read_and_says_why_not_written(postgres, valkey, shell):
    url = postgres.new_database("standby")
    with Client(url) as client:
        client.upgrade()
        client.submit(SIMULATION)
    postgres.execute("ALTER DATABASE standby SET default_transaction_read_only = on")
    with Client(url) as client:
        assert len(client.list()) == 1
        for change in (client.delete, client.cancel, client.rerun):
            with pytest.raises(Refusal, match="It is read-only"):
                change(1)
    assert "It is read-only" in shell.error("worker", COHORTQ_DATABASE_URL=url, COHORTQ_BROKER_URL=valkey.url)


def test_permission_denied_is_not_waited_out(postgres, valkey):
    url = postgres.new_database("guarded")
    with Client(url) as client:
        client.upgrade()
        client.submit(SIMULATION)
    postgres.execute("CREATE ROLE reader LOGIN PASSWORD 'p@ss/w?rd#1'")
    postgres.execute("GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader", "guarded")
    as_reader = f"postgresql://reader:p@ss/w?rd#1@127.0.0.1:{postgres.port}/guarded"
    with Client(as_reader) as client, pytest.raises(Refusal, match=r"permission denied.*grant your role"):
        client.delete(1)
    with (
        closing(Database(as_reader)) as database,
        closing(Broker(valkey.url)) as broker,
        pytest.raises(Refusal),
    ):
        reconcile_forever(Ledger(database, 30), broker)
    with (
        closing(Database(as_reader.replace("p@ss", "guess"))) as database,
        pytest.raises(Refusal, match="password"),
    ):
        database.patiently(Ledger(database, 30).check_rights)


def test_a_stray_celery_variable_does_not_redirect_a_users_client(database, valkey, monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", "memory://")
    monkeypatch.setenv("CELERY_RESULT_BACKEND", "no.such:Backend")
    monkeypatch.setenv("CELERY_CONFIG_MODULE", "no_such_module")
    store_study(database, prepare_study(SIMULATION))
    with Client(database.url, valkey.url) as client, closing(Broker(valkey.url)) as broker:
        client.resume(1)
        assert broker.queued(client.list().code_version[0]) > 0


@given(st.text("ab1@:/?#&[] ", min_size=1, max_size=8))
@example("12/34")
def test_no_part_of_a_password_is_shown(secret):
    url = f"postgresql://me:{secret}@db.example.org:5432/cohortq?application_name=me@work"
    assert parse_database_url(url).password == secret
    with closing(Database(url)) as database, closing(Broker(f"redis://me:{secret}@example.org/1")) as broker:
        assert database.name == "postgresql://me:***@db.example.org:5432/cohortq"
        assert broker.name == "redis://example.org:6379/1"


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:port/db",
        "postgresql://me:hunter2@127.0.0.1:99999/db",
        "postgresql://me:hunter2@127.0.0.1:PORT,127.0.0.1:PORT/db",
        "postgresql://me:hunter2@127.0.0.1:PORT/db?colour=red",
        "postgresql://me:hunter2@127.0.0.1:PORT/db?connect_timeout=soon",
        "postgresql://me:hunter2@127.0.0.1:PORT/db?connect_timeout=1&connect_timeout=2",
        "postgresql://me:hunter2@127.0.0.1:PORT/db?sslmode=maybe",
        "postgresql://me:hunter2@/db?host=127.0.0.1:PORT&host=127.0.0.1:x",
        "postgresql://me:hunter2@127.0.0.1:PORT/db?plugin=x",
        "postgresql://127.0.0.1:PORT/db?password=hunter2@x",
        "postgresql+a+b://me:hunter2@127.0.0.1:PORT/db",
        "jdbc:postgresql://127.0.0.1:PORT/db?password=hunter2",
        "host=127.0.0.1 port=PORT password=hunter2",
        "sqlite://folder/a.db",
        "sqlite://:5/a.db",
        "sqlite:///a.db?timeout=soon",
        "sqlite:///no/such/folder/a.db",
    ],
)
def test_an_odd_database_url_gives_a_message(url):
    with (
        Client(url.replace("PORT", str(free_port()))) as client,
        pytest.raises(cohortq.CohortqError) as raised,
    ):
        client.list()
    assert "COHORTQ_DATABASE_URL" in str(raised.value) and "hunter2" not in str(raised.value)


@pytest.mark.parametrize("ending", ["/zero", "/0?colour=red", "/0?socket_timeout=soon", "x/0", "/0/1"])
def test_an_odd_broker_url_gives_a_message(ending):
    with pytest.raises(cohortq.InputError, match="COHORTQ_BROKER_URL"):
        Broker(f"redis://:hunter2@127.0.0.1:{free_port()}{ending}")
