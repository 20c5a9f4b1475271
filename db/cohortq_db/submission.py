"""Storing a study and its chunks."""

import json

from sqlalchemy import Connection, insert, select, update
from sqlalchemy.exc import IntegrityError

from cohortq.study import Study as Prepared
from cohortq.version import code_version, package_versions
from cohortq_db.database import Database
from cohortq_db.datasets import store_dataset
from cohortq_db.models import Chunk, Study


def store_study(
    database: Database, study: Prepared, priority: int | None = None, chunk_size: int | None = None
) -> int:
    """The study's id. One that is stored already is not stored again, but its failed chunks get new attempts."""
    if study.table is not None:
        store_dataset(database, study.table)
    try:
        return _store(database, study, priority, chunk_size)
    except IntegrityError:  # another submitter stored it between the look and the insert
        return _store(database, study, priority, chunk_size)


def _store(database: Database, study: Prepared, priority: int | None, chunk_size: int | None) -> int:
    with database.write() as connection:
        found = connection.scalar(select(Study.id).where(Study.fingerprint == study.fingerprint))
        if found is None:
            return _insert(database, connection, study, priority or 0, chunk_size)
        changes: dict[str, object] = {"submitted_at": database.now}
        failed = update(Chunk).where(Chunk.state == "failed", Chunk.study_id == found)
        if connection.execute(failed.values(state="waiting", attempts=0)).rowcount:
            changes |= {"state": "queued", "error": None, "finished_at": None}
        if priority is not None:
            changes["priority"] = priority
        connection.execute(update(Study).where(Study.id == found).values(changes))
        return found


def _insert(
    database: Database, connection: Connection, study: Prepared, priority: int, size: int | None
) -> int:
    pieces = [("reference", 0, 0), *(("replicates", *piece) for piece in study.chunks(size))]
    jobs = [(scenario, *piece, "waiting") for scenario in study.plan.scenarios for piece in pieces]
    jobs.append(("", "summary", 0, 0, "blocked"))
    new = insert(Study).values(
        name=study.spec.name,
        kind="cohort" if study.spec.simulation is None else "simulation",
        fingerprint=study.fingerprint,
        spec=study.document,
        dataset=None if study.table is None else study.table.content_hash,
        code_version=code_version(),
        packages=json.dumps(package_versions()),
        priority=priority,
        state="queued",
        chunks=len(jobs),
        chunks_done=0,
        replicates=study.plan.replicates * len(study.plan.scenarios),
        replicates_done=0,
        submitted_at=database.now,
    )
    study_id = connection.execute(new.returning(Study.id)).scalar_one()
    columns = ("scenario", "kind", "start", "size", "state")
    rows = [dict(zip(columns, job, strict=True), study_id=study_id, attempts=0) for job in jobs]
    connection.execute(insert(Chunk), rows)
    return study_id
