"""Transactions and the clock, alike on SQLite and PostgreSQL."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

from sqlalchemy import URL, ColumnElement, Connection, Double, Engine, literal_column
from sqlalchemy.exc import ArgumentError, DBAPIError, SAWarning

from cohortq.common.stops import STOPS, stop_kept
from cohortq.errors import InputError
from cohortq_db.faults import Outage, explained
from cohortq_db.sqlite import sqlite_engine
from cohortq_db.urls import parse_database_url, without_secrets

_CLOCKS = {
    "sqlite": "((julianday('now') - 2440587.5) * 86400.0)",
    "postgresql": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS double precision)",
}
T = TypeVar("T")
_OUTAGE_SECONDS = 600
# A process that freezes inside a transaction must not hold its locks for ever. It is set for each transaction,
# because behind PgBouncer a session's settings would pass to other clients.
_LIMIT_IDLING = "SET LOCAL idle_in_transaction_session_timeout = '20s'"


class Database:
    def __init__(self, url: str, silence_seconds: float = float("inf")) -> None:
        """A server that says nothing for `silence_seconds` is taken to be gone."""
        parsed = parse_database_url(url)
        self.url = url
        self.sqlite = parsed.drivername == "sqlite"
        self.name = without_secrets(parsed)
        self.now: ColumnElement[float] = literal_column(_CLOCKS[parsed.get_backend_name()], Double)
        self.engine = _engine(parsed, silence_seconds)
        self._process = os.getpid()

    def close(self) -> None:
        self.engine.dispose(close=self._process == os.getpid())

    def patiently(self, action: Callable[[], T]) -> T:
        """Wait out a server's restart."""
        deadline = time.monotonic() + _OUTAGE_SECONDS
        while True:
            try:
                return action()
            except Outage:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def read(self) -> AbstractContextManager[Connection]:
        return self._transaction("BEGIN" if self.sqlite else None)

    def write(self) -> AbstractContextManager[Connection]:
        """SQLite takes its write lock at once: a reader that turns writer can lose updates or deadlock."""
        return self._transaction("BEGIN IMMEDIATE" if self.sqlite else _LIMIT_IDLING)

    def write_each(self) -> AbstractContextManager[Connection]:
        """For statements that need no transaction around them, which on PostgreSQL spares three round trips."""
        return self.write() if self.sqlite else self._transaction(None, autocommit=True)

    @contextmanager
    def _transaction(self, first_statement: str | None, *, autocommit: bool = False) -> Iterator[Connection]:
        if self._process != os.getpid():  # a forked child must not use, or close, its parent's connections
            self.engine.dispose(close=False)
            self._process = os.getpid()
        try:
            with stop_kept(), self.engine.connect() as connection, _dropped_if_stopped(connection):
                if autocommit:
                    connection.execution_options(isolation_level="AUTOCOMMIT")
                connection.begin()
                if first_statement:
                    connection.exec_driver_sql(first_statement)
                yield connection
                connection.commit()
        except STOPS:  # the pool may have lost count of a connection
            self.engine.dispose()
            raise
        except DBAPIError as error:
            if (explanation := explained(error, self.name, sqlite=self.sqlite)) is None:
                raise
            raise explanation from None


@contextmanager
def _dropped_if_stopped(connection: Connection) -> Iterator[None]:
    try:
        with stop_kept():
            yield
    except STOPS:  # it may be in any state
        connection.invalidate()
        raise


def _engine(url: URL, silence_seconds: float) -> Engine:
    options = {"hide_parameters": True, "pool_logging_name": "cohortq"}
    logging.getLogger("sqlalchemy.pool.impl.QueuePool.cohortq").addFilter(_is_news)
    try:
        if url.drivername == "sqlite":
            with warnings.catch_warnings(action="ignore", category=SAWarning):  # of options that it ignores
                return sqlite_engine(url, **options)
        from cohortq_db.postgresql import postgresql_engine  # psycopg is slow to load

        return postgresql_engine(url, silence_seconds, **options)
    except (ArgumentError, ValueError, TypeError):
        raise InputError(
            "COHORTQ_DATABASE_URL has options after its '?' that cannot be used. Remove them."
        ) from None


def _is_news(record: logging.LogRecord) -> bool:
    """The pool logs a traceback for whatever interrupts it, and then raises that again, or opens a new connection."""
    return not record.exc_info
