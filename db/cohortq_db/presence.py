"""Which workers and reconcilers are alive. Work never depends on this: it is for `status` and health checks."""

import os
import socket

from sqlalchemy import delete, func, insert, select, update

from cohortq.version import code_version
from cohortq_db.database import Database
from cohortq_db.models import Process

EVERY_SECONDS = 5.0
CHILD = "celery"  # the role of a worker's process, which is heard of only when it is in trouble
_SILENT_SECONDS = 30.0
_TROUBLE_SECONDS = 90.0  # a chunk that could not be claimed is sent again after a lease


def process_name(role: str) -> str:
    if role == CHILD:
        return f"{role}-{os.getpid()}{_of_parent(os.getppid())}"
    return f"{role}-{os.getpid()}@{socket.gethostname()}"


def ending_of_children() -> str:
    """What the names of this worker's processes end in."""
    return _of_parent(os.getpid())


def _of_parent(parent: int) -> str:
    return f"-of-{parent}@{socket.gethostname()}"


def announce(database: Database, role: str, trouble: str | None = None) -> None:
    name = process_name(role)
    seen = {"code_version": code_version(), "seen_at": database.now, "trouble": trouble}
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


def latest_trouble(database: Database) -> str | None:
    """With the host that has it."""
    recent = Process.trouble.is_not(None) & (Process.seen_at > database.now - _TROUBLE_SECONDS)
    query = select(Process.host, Process.trouble).where(recent).order_by(Process.seen_at.desc()).limit(1)
    with database.read() as connection:
        row = connection.execute(query).first()
    return None if row is None else f"a worker on {row.host} reports: {row.trouble}"
