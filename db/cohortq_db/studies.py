"""Finding studies, and how far they are."""

import json
from dataclasses import dataclass, fields
from statistics import median
from typing import TYPE_CHECKING, Any

from sqlalchemy import func, select

from cohortq.errors import InputError, suggest
from cohortq_db.database import Database
from cohortq_db.models import ACTIVE, Chunk, ChunkFailure, Study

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

    @property
    def active(self) -> bool:
        return self.state in ACTIVE

    @property
    def summarised(self) -> bool:
        return self.chunks_done == self.chunks


_PROGRESS = select(*(getattr(Study, field.name) for field in fields(Progress)))


def find(database: Database, study: int | str) -> Progress:
    """By id, or by name: the study of that name that was submitted last."""
    text = str(study)
    by_id = text.isascii() and text.isdigit() and len(text) < 19
    query = _PROGRESS.where(Study.id == int(text) if by_id else Study.name == text)
    with database.read() as connection:
        if row := connection.execute(
            query.order_by(Study.submitted_at.desc(), Study.id.desc()).limit(1)
        ).first():
            return Progress(*row)
        names = connection.scalars(select(Study.name).distinct()).all()
    hint = "See `cohortq list`." if by_id and names else suggest(text, names)
    raise InputError(f"there is no study '{text}' in {database.name}. {hint}")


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


def pace(database: Database, study: Progress) -> tuple[int, float | None]:
    """How many chunks are running, and the seconds left at the pace of the latest ones."""
    of_study = Chunk.study_id == study.id
    latest = select(Chunk.seconds).where(Chunk.state == "done", of_study).order_by(Chunk.id.desc()).limit(25)
    with database.read() as connection:
        running = connection.execute(
            select(func.count()).where(Chunk.state == "running", of_study)
        ).scalar_one()
        seconds = [duration for duration in connection.scalars(latest) if duration is not None]
    if not (study.active and running and seconds):
        return running, None
    return running, median(seconds) * (study.chunks - study.chunks_done) / running


def failures(database: Database, study: int) -> list[tuple[str, str, str, int]]:
    """Scenario, analysis, reason and the number of replicates so far, the commonest first."""
    keys = (Chunk.scenario, ChunkFailure.analysis, ChunkFailure.reason)
    count = func.sum(ChunkFailure.replicates)
    query = select(*keys, count).join_from(ChunkFailure, Chunk).where(Chunk.study_id == study).group_by(*keys)
    with database.read() as connection:
        rows = [(scenario, name, reason, int(n)) for scenario, name, reason, n in connection.execute(query)]
    return sorted(rows, key=lambda row: (-row[3], row))
