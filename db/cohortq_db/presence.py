"""Which workers and reconcilers are alive. Work never depends on this: it is for `status` and health checks."""

import os
import socket

from sqlalchemy import delete, func, insert, select, update

from cohortq.version import code_version
from cohortq_db.database import Database
from cohortq_db.models import Process

EVERY_SECONDS = 5.0
_SILENT_SECONDS = 30.0


def process_name(role: str) -> str:
    return f"{role}-{os.getpid()}@{socket.gethostname()}"


def announce(database: Database, role: str) -> None:
    name = process_name(role)
    seen = {"code_version": code_version(), "seen_at": database.now}
    with database.write() as connection:
        if not connection.execute(update(Process).where(Process.name == name).values(seen)).rowcount:
            connection.execute(delete(Process).where(Process.seen_at < database.now - 86400))
            connection.execute(
                insert(Process).values(name=name, role=role, host=socket.gethostname(), **seen)
            )


def withdraw(database: Database, role: str) -> None:
    with database.write() as connection:
        connection.execute(delete(Process).where(Process.name == process_name(role)))


def alive(database: Database, role: str, **having: str) -> int:
    recent = select(func.count()).select_from(Process).where(Process.seen_at > database.now - _SILENT_SECONDS)
    with database.read() as connection:
        return connection.execute(recent.filter_by(role=role, **having)).scalar_one()
