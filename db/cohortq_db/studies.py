"""Finding studies, and how far they are."""

import json
from dataclasses import dataclass, fields
from statistics import median
from typing import TYPE_CHECKING, Any

from sqlalchemy import func, select

from cohortq.errors import InputError, suggest
from cohortq_db.database import Database
from cohortq_db.models import ACTIVE, Chunk, ChunkFailure, Study, Submission

if TYPE_CHECKING:
    from cohortq.spec.schema import Spec


@dataclass(frozen=True)
class Progress:
    id: int
    name: str
    kind: str
    state: str
    priority: int
    replicates: int
    replicates_done: int
    chunks: int
    chunks_done: int
    submitted_at: float
    finished_at: float | None
    code_version: str
    error: str | None
    owner: str | None

    @property
    def active(self) -> bool:
        return self.state in ACTIVE

    @property
    def summarised(self) -> bool:
        return self.chunks_done == self.chunks


_CHUNKS_TIMED = 25
_PROGRESS = select(*(getattr(Study, field.name) for field in fields(Progress)))


def is_id(study: int | str) -> bool:
    text = str(study)
    return text.isascii() and text.isdigit() and len(text) < 19


def find(database: Database, study: int | str, user: str | None = None) -> Progress:
    """By id, or by name: the last of that name that `user` submitted, or else the last that anybody did."""
    text = str(study)
    by_id = is_id(study)
    if by_id:
        query = _PROGRESS.where(Study.id == int(text))
    else:
        by_user = (Submission.study_id == Study.id) & (Submission.submitter == user)
        latest_first = (
            Submission.submitted_at.desc().nulls_last(),
            Study.submitted_at.desc(),
            Study.id.desc(),
        )
        query = _PROGRESS.where(Study.name == text).outerjoin(Submission, by_user).order_by(*latest_first)
    with database.read() as connection:
        if row := connection.execute(query.limit(1)).first():
            return Progress(*row)
        names = connection.scalars(select(Study.name).distinct()).all()
    hint = "See `cohortq list`." if by_id and names else suggest(text, names)
    raise InputError(f"there is no study '{text}' in {database.name}. {hint}")


def of_chunk(database: Database, chunk: int) -> Progress | None:
    """None if it has been deleted."""
    with database.read() as connection:
        row = connection.execute(_PROGRESS.join(Chunk).where(Chunk.id == chunk)).first()
    return None if row is None else Progress(*row)


def submitters(database: Database, study: int) -> list[str]:
    query = select(Submission.submitter).filter_by(study_id=study).order_by(Submission.submitter)
    with database.read() as connection:
        return list(connection.scalars(query))


def all_studies(database: Database) -> list[Progress]:
    with database.read() as connection:
        return [Progress(*row) for row in connection.execute(_PROGRESS.order_by(Study.id))]


def definition(database: Database, study: int) -> tuple["Spec", str | None]:
    """The spec, and the hash of its data."""
    from cohortq.spec.schema import Spec

    record = provenance(database, study)
    return Spec.model_validate(record["spec"]), record["data_hash"]


def provenance(database: Database, study: int) -> dict[str, Any]:
    query = select(Study.spec, Study.dataset, Study.code_version, Study.packages).where(Study.id == study)
    with database.read() as connection:
        if (row := connection.execute(query).first()) is None:
            raise InputError(f"study {study} has been deleted.")
    spec = json.loads(row.spec)
    return {
        "seed": spec["seed"],
        "data_hash": row.dataset,
        "code_version": row.code_version,
        "packages": json.loads(row.packages),
        "spec": spec,
    }


def running_chunks(database: Database) -> dict[int, int]:
    """How many, of each study that has any."""
    counts = select(Chunk.study_id, func.count()).where(Chunk.state == "running").group_by(Chunk.study_id)
    with database.read() as connection:
        return {study: count for study, count in connection.execute(counts)}  # noqa: C416


def seconds_left(database: Database, study: Progress, running: int) -> float | None:
    """At the pace of its latest chunks, with `running` of them at a time."""
    if not (study.active and running):
        return None
    done = select(Chunk.seconds).where(Chunk.state == "done", Chunk.study_id == study.id)
    with database.read() as connection:
        latest = connection.scalars(done.order_by(Chunk.id.desc()).limit(_CHUNKS_TIMED)).all()
    seconds = [duration for duration in latest if duration is not None]
    return median(seconds) * (study.chunks - study.chunks_done) / running if seconds else None


def failure_counts(database: Database) -> dict[int, int]:
    """Of each study that has any: failed replicates, counted once for each analysis that they failed in."""
    counts = select(Chunk.study_id, func.sum(ChunkFailure.replicates)).join_from(ChunkFailure, Chunk)
    with database.read() as connection:
        return {study: int(count) for study, count in connection.execute(counts.group_by(Chunk.study_id))}


def failures(database: Database, study: int) -> list[tuple[str, str, str, int]]:
    """Scenario, analysis, reason and the number of replicates so far, the commonest first."""
    keys = (Chunk.scenario, ChunkFailure.analysis, ChunkFailure.reason)
    count = func.sum(ChunkFailure.replicates)
    query = select(*keys, count).join_from(ChunkFailure, Chunk).where(Chunk.study_id == study).group_by(*keys)
    with database.read() as connection:
        rows = [(scenario, name, reason, int(n)) for scenario, name, reason, n in connection.execute(query)]
    return sorted(rows, key=lambda row: (-row[3], row))
