"""Connections, transactions and the clock, alike on SQLite and PostgreSQL."""

import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar
from weakref import ref

from sqlalchemy import URL, ColumnElement, Connection, Double, create_engine, event, literal_column, make_url
from sqlalchemy.exc import ArgumentError, DatabaseError, DBAPIError, InterfaceError, OperationalError

from cohortq.errors import InputError, ServiceError

_CLOCKS = {
    "sqlite": "((julianday('now') - 2440587.5) * 86400.0)",
    "postgresql": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS double precision)",
}
T = TypeVar("T")
_OUTAGE_SECONDS = 600
_NOT_ALLOWED = "42501"  # PostgreSQL's code for a missing privilege
_STOPS = (KeyboardInterrupt, SystemExit)  # what Ctrl-C and SIGTERM raise, at any line


def wal_is_safe(version: tuple[int, ...]) -> bool:
    """Before these releases, SQLite's write-ahead log could be corrupted by several writers."""
    return version >= (3, 51, 3) or (3, 50, 7) <= version < (3, 51) or (3, 44, 6) <= version < (3, 45)


def _parse(url: str) -> URL:
    forms = "Write postgresql://user:password@host/database or sqlite:///path/to/file.db."
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise InputError(f"COHORTQ_DATABASE_URL is not a database URL. {forms}") from None
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.get_backend_name() != "sqlite" or parsed.database in (None, "", ":memory:"):
        raise InputError(f"COHORTQ_DATABASE_URL must name PostgreSQL or an SQLite file. {forms}")
    return parsed.set(drivername="sqlite")


class _SqliteConnection(sqlite3.Connection):
    """One that lets go of the file when it is closed.

    SQLite keeps the lock of a closed connection while a cursor has rows unread. After Ctrl-C in mid-query the
    traceback keeps that cursor, and no worker could then write.
    """

    _cursors: tuple[ref[sqlite3.Cursor], ...] = ()

    def cursor(self, *arguments: Any) -> Any:
        cursor = super().cursor(*arguments)
        self._cursors = (*(other for other in self._cursors if other()), ref(cursor))
        return cursor

    def close(self) -> None:
        for other in self._cursors:
            if cursor := other():
                cursor.close()
        self._cursors = ()
        super().close()


class Database:
    def __init__(self, url: str) -> None:
        self.url = url
        parsed = _parse(url)
        self.sqlite = parsed.drivername == "sqlite"
        # For messages: no password, in the URL or in its query.
        self.name = parsed.set(drivername=parsed.get_backend_name(), query={}).render_as_string()
        self.now: ColumnElement[float] = literal_column(_CLOCKS[parsed.get_backend_name()], Double)
        self._process = os.getpid()
        waits = (
            {"timeout": 60, "factory": _SqliteConnection}
            if self.sqlite
            else {"connect_timeout": parsed.query.get("connect_timeout", 5)}
        )
        self.engine = create_engine(
            parsed,
            connect_args=waits,
            pool_pre_ping=not self.sqlite,
            hide_parameters=True,
            pool_logging_name="cohortq",
        )
        logging.getLogger("sqlalchemy.pool.impl.QueuePool.cohortq").addFilter(_is_no_stop)
        if self.sqlite:
            event.listen(self.engine, "connect", _configure_sqlite)
        else:
            event.listen(self.engine, "connect", _configure_postgresql)

    def close(self) -> None:
        self.engine.dispose(close=self._process == os.getpid())

    def patiently(self, action: Callable[[], T]) -> T:
        """Wait out a server's restart. SQLite has no server, and its errors, such as a full disk, do not pass."""
        deadline = time.monotonic() + _OUTAGE_SECONDS
        while True:
            try:
                return action()
            except ServiceError:
                if self.sqlite or time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def read(self) -> AbstractContextManager[Connection]:
        return self._transaction("BEGIN")

    def write(self) -> AbstractContextManager[Connection]:
        """SQLite takes its write lock at once: a reader that turns writer can lose updates or deadlock."""
        return self._transaction("BEGIN IMMEDIATE")

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        if self._process != os.getpid():  # a forked child must not use, or close, its parent's connections
            self.engine.dispose(close=False)
            self._process = os.getpid()
        try:
            with self.engine.connect() as connection:
                try:
                    connection.begin()
                    if self.sqlite:
                        connection.exec_driver_sql(begin)
                    yield connection
                    connection.commit()
                except _STOPS:  # it may be in any state
                    connection.invalidate()
                    raise
                except AssertionError as error:  # SQLAlchemy asserts, in a `finally`, that a commit ended
                    if not isinstance(error.__context__, _STOPS):
                        raise
                    connection.invalidate()
                    raise error.__context__ from None
        except DBAPIError as error:
            outside = isinstance(error, OperationalError | InterfaceError) or type(error) is DatabaseError
            if (
                not outside
                and not error.connection_invalidated
                and getattr(error.orig, "sqlstate", None) != _NOT_ALLOWED
            ):
                raise
            reason = str(error.orig).strip().partition("\n")[0]
            mend = "the file, its folder and the space on its disk" if self.sqlite else "that it is running"
            raise ServiceError(
                f"the database {self.name} cannot be used ({reason}). Check {mend}, and COHORTQ_DATABASE_URL."
            ) from None


def _is_no_stop(record: logging.LogRecord) -> bool:
    """The pool logs a traceback for whatever interrupts it, and then raises that again."""
    return not (record.exc_info and isinstance(record.exc_info[1], _STOPS))


def _configure_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # Database begins the transactions
    connection.execute("PRAGMA foreign_keys = ON")
    wanted = "wal" if wal_is_safe(sqlite3.sqlite_version_info) else "delete"
    if connection.execute("PRAGMA journal_mode").fetchone()[0] != wanted:
        try:
            connection.execute(f"PRAGMA journal_mode = {wanted}")
        except sqlite3.OperationalError:  # another process has the file open; only staying in WAL is a risk
            if wanted != "wal":
                raise


def _configure_postgresql(connection: Any, _: Any) -> None:
    """A process that freezes inside a transaction must not hold its locks for ever."""
    connection.execute("SET idle_in_transaction_session_timeout = '20s'")
    connection.commit()
