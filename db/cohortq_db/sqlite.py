"""Connections to an SQLite file that several processes can share safely."""

import sqlite3
from typing import Any
from weakref import ref

from sqlalchemy import URL, Engine, create_engine, event


def wal_is_safe(version: tuple[int, ...]) -> bool:
    """Before these releases, SQLite's write-ahead log could be corrupted by several writers."""
    return version >= (3, 51, 3) or (3, 50, 7) <= version < (3, 51) or (3, 44, 6) <= version < (3, 45)


class _Connection(sqlite3.Connection):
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


def sqlite_engine(url: URL, **options: Any) -> Engine:
    engine = create_engine(url, connect_args={"timeout": 60, "factory": _Connection}, **options)
    event.listen(engine, "connect", _configure)
    return engine


def _configure(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # Database begins the transactions
    connection.execute("PRAGMA foreign_keys = ON")
    wanted = "wal" if wal_is_safe(sqlite3.sqlite_version_info) else "delete"
    if connection.execute("PRAGMA journal_mode").fetchone()[0] != wanted:
        try:
            connection.execute(f"PRAGMA journal_mode = {wanted}")
        except sqlite3.OperationalError:  # another process has the file open; only staying in WAL is a risk
            if wanted != "wal":
                raise
