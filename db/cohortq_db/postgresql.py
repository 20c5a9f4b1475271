"""Connections to PostgreSQL that notice silence, and that work through PgBouncer."""

import time
from collections.abc import Generator
from typing import Any

import psycopg
from sqlalchemy import URL, Engine, create_engine, event

# The URL's own query wins over these.
_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "3",
    "keepalives_count": "3",
    "client_encoding": "utf8",  # or a SQL_ASCII database would give bytes for text
}


class _WatchfulConnection(psycopg.Connection[Any]):
    """TCP's keepalives miss a frozen server or proxy, whose kernel goes on answering them."""

    silence_seconds = float("inf")

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        return super().wait(self._while_it_answers(gen), *arguments, **options)

    def _while_it_answers(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg tells `steps` several times a second whether the socket is ready."""
        heard_at = time.monotonic()
        try:
            awaited = next(steps)
            while True:
                ready = yield awaited
                if ready:
                    heard_at = time.monotonic()
                elif time.monotonic() - heard_at > self.silence_seconds:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"it said nothing for {self.silence_seconds:g} seconds")
                awaited = steps.send(ready)
        except StopIteration as finished:
            return finished.value


def postgresql_engine(url: URL, silence_seconds: float, **options: Any) -> Engine:
    defaults = {name: value for name, value in _DEFAULTS.items() if name not in url.query}
    engine = create_engine(url.update_query_dict(defaults), pool_pre_ping=True, **options)

    @event.listens_for(engine, "do_connect")
    def connect(_dialect: Any, _record: Any, arguments: Any, parameters: Any) -> _WatchfulConnection:
        # No prepared statements: behind PgBouncer the next transaction may have another session.
        connection = _WatchfulConnection.connect(*arguments, **parameters | {"prepare_threshold": None})
        connection.silence_seconds = silence_seconds
        return connection

    return engine
