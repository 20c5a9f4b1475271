"""The ledger's record of which chunks are in the broker."""

from dataclasses import dataclass

from sqlalchemy import func, select, update

from cohortq_db.database import Database
from cohortq_db.ledger import describe_chunk
from cohortq_db.models import ACTIVE, Chunk, Study


@dataclass(frozen=True)
class Message:
    chunk: int
    study: int
    study_name: str
    description: str


def active_versions(database: Database) -> list[str]:
    with database.read() as connection:
        return list(connection.scalars(select(Study.code_version).where(Study.state.in_(ACTIVE)).distinct()))


def in_flight(database: Database, version: str) -> tuple[int, int]:
    """How many chunks are sent but not claimed, and how many are running."""
    counts = (
        select(Chunk.state, func.count())
        .join(Study)
        .where(Chunk.state.in_(("sent", "running")), Study.state.in_(ACTIVE), Study.code_version == version)
        .group_by(Chunk.state)
    )
    with database.read() as connection:
        found = {state: count for state, count in connection.execute(counts)}  # noqa: C416
    return found.get("sent", 0), found.get("running", 0)


def take_waiting(database: Database, version: str, most: int) -> list[Message]:
    """Mark the next chunks as sent: by priority, then the oldest study first."""
    waiting = select(Chunk.id).where(Chunk.state == "waiting", Chunk.study_id == Study.id).exists()
    studies = select(Study.id, Study.name).where(
        Study.state.in_(ACTIVE), Study.code_version == version, waiting
    )
    with database.read() as connection:
        ready = connection.execute(
            studies.order_by(Study.priority.desc(), Study.id).limit(max(most, 0))
        ).all()
    messages: list[Message] = []
    for study, name in ready:
        if len(messages) == most:
            break
        first = select(Chunk.id, Chunk.kind, Chunk.scenario, Chunk.start, Chunk.size).order_by(Chunk.id)
        first = first.where(Chunk.state == "waiting", Chunk.study_id == study).limit(most - len(messages))
        with database.write() as connection:
            chunks = connection.execute(first.with_for_update(skip_locked=True)).all()
            send = update(Chunk).where(Chunk.id.in_([chunk.id for chunk in chunks]))
            connection.execute(send.values(state="sent", sent_at=database.now))
        messages += [
            Message(c.id, study, name, describe_chunk(c.kind, c.scenario, c.start, c.size)) for c in chunks
        ]
    return messages


def unsend(database: Database, chunks: list[int]) -> None:
    with database.write() as connection:
        connection.execute(
            update(Chunk).where(Chunk.id.in_(chunks), Chunk.state == "sent").values(state="waiting")
        )


def longest_sent(database: Database, version: str, most: int, seconds: float) -> list[int]:
    """Of the chunks sent more than `seconds` ago and never claimed, the oldest."""
    old = (
        select(Chunk.id)
        .join(Study)
        .where(Chunk.state == "sent", Chunk.sent_at < database.now - seconds)
        .where(Study.state.in_(ACTIVE), Study.code_version == version)
    )
    with database.read() as connection:
        return list(connection.scalars(old.order_by(Chunk.sent_at, Chunk.id).limit(most)))
