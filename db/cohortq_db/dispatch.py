"""The ledger's record of which chunks are in the broker."""

from collections import Counter
from dataclasses import dataclass

from sqlalchemy import func, select, update

from cohortq_db.database import Database
from cohortq_db.ledger import describe_chunk
from cohortq_db.models import ACTIVE, Chunk, Study

SHARED_BY = 4  # studies that have the workers at a time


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
        by_state = {state: count for state, count in connection.execute(counts)}  # noqa: C416
    return by_state.get("sent", 0), by_state.get("running", 0)


def take_waiting(database: Database, version: str, most: int) -> list[Message]:
    """Mark the next chunks as sent: the highest priority first, and within it in equal shares."""
    taken: list[Message] = []
    while len(taken) < most and (more := _take_shares(database, version, most - len(taken))):
        taken += more
    return taken


def _take_shares(database: Database, version: str, most: int) -> list[Message]:
    """Each worker prepares each study that it meets, so only a few share at a time: the oldest and the shortest."""
    waiting = select(Chunk.id).where(Chunk.state == "waiting", Chunk.study_id == Study.id).exists()
    ready = select(Study.id, Study.name, Study.priority, (Study.chunks - Study.chunks_done).label("left"))
    ready = ready.where(Study.state.in_(ACTIVE), Study.code_version == version, waiting)
    busy = (
        select(Chunk.study_id, func.count())
        .where(Chunk.state.in_(("sent", "running")))
        .group_by(Chunk.study_id)
    )
    with database.read() as connection:
        studies = connection.execute(ready.order_by(Study.priority.desc(), Study.id)).all()
        load = Counter({study: count for study, count in connection.execute(busy)})  # noqa: C416
    first = [study for study in studies if study.priority == studies[0].priority]
    oldest = first[: SHARED_BY // 2]
    others = first[SHARED_BY // 2 :]
    names = {
        study.id: study.name
        for study in (*oldest, *sorted(others, key=lambda study: study.left)[: SHARED_BY // 2])
    }
    turns = sorted((load[study] + k, study) for study in names for k in range(most))[:most]
    messages = []
    if not turns:
        return []
    with database.write() as connection:
        for study, count in Counter(study for _, study in turns).items():
            of_study = (
                select(Chunk.id, Chunk.kind, Chunk.scenario, Chunk.start, Chunk.size)
                .order_by(Chunk.id)
                .limit(count)
            )
            chunks = connection.execute(
                of_study.where(Chunk.state == "waiting", Chunk.study_id == study).with_for_update(
                    skip_locked=True
                )
            ).all()
            connection.execute(
                update(Chunk)
                .where(Chunk.id.in_([c.id for c in chunks]))
                .values(state="sent", sent_at=database.now)
            )
            messages += [
                (k, Message(c.id, study, names[study], describe_chunk(c.kind, c.scenario, c.start, c.size)))
                for k, c in enumerate(chunks)
            ]
    return [message for _, message in sorted(messages, key=lambda pair: pair[0])]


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
