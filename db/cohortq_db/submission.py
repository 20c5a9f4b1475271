"""Storing a study and its chunks."""

import json
import platform
from importlib.metadata import version

from sqlalchemy import Connection, delete, insert, select, update
from sqlalchemy.exc import IntegrityError

from cohortq.spec.identity import document
from cohortq.study.preparation import Study as Prepared
from cohortq.version import code_version, package_versions
from cohortq_db.database import Database
from cohortq_db.datasets import store_dataset
from cohortq_db.management import insert_chunks, reopen
from cohortq_db.models import NoteRow, Study, Submission

_RECORDED = ("pandas", "pyarrow", "statsmodels")


def store_study(
    database: Database,
    study: Prepared,
    priority: int | None = None,
    chunk_size: int | None = None,
    submitter: str | None = None,
) -> int:
    """The study's id. One that is stored already is not stored again, but resumed."""
    try:
        return _store(database, study, priority, chunk_size, submitter)
    except IntegrityError:  # another process stored it, or deleted its data, between the look and the insert
        return _store(database, study, priority, chunk_size, submitter)


def _store(
    database: Database, study: Prepared, priority: int | None, chunk_size: int | None, submitter: str | None
) -> int:
    if study.table is not None:
        store_dataset(database, study.table)
    with database.write() as connection:
        study_id = connection.scalar(select(Study.id).where(Study.fingerprint == study.fingerprint))
        changes: dict[str, object] = {"submitted_at": database.now}
        if study_id is None:
            study_id = _insert(database, connection, study, priority or 0, chunk_size)
            changes["owner"] = submitter
        else:
            reopen(connection, study_id)
            changes["spec"] = document(study.spec)  # its labels may be new
        if priority is not None:
            changes["priority"] = priority
        connection.execute(update(Study).where(Study.id == study_id).values(changes))
        if submitter is not None:
            submission = {"study_id": study_id, "submitter": submitter}
            connection.execute(delete(Submission).filter_by(**submission))
            connection.execute(insert(Submission).values(**submission, submitted_at=database.now))
        return study_id


def _insert(
    database: Database, connection: Connection, study: Prepared, priority: int, size: int | None
) -> int:
    jobs = [("", "part", number, 0, "waiting") for number in range(study.plan.parts)]
    pieces = [("reference", 0, 0, "blocked" if jobs else "waiting")]
    pieces += [("replicates", *piece, "waiting") for piece in study.chunks(size)]
    jobs += [(scenario, *piece) for scenario in study.plan.scenarios for piece in pieces]
    jobs.append(("", "summary", 0, 0, "blocked"))
    new = insert(Study).values(
        name=study.spec.name,
        kind="cohort" if study.spec.simulation is None else "simulation",
        fingerprint=study.fingerprint,
        spec=document(study.spec),
        dataset=None if study.table is None else study.table.content_hash,
        code_version=code_version(),
        packages=json.dumps(
            {"python": platform.python_version(), **package_versions(), **{n: version(n) for n in _RECORDED}}
        ),
        priority=priority,
        state="queued",
        chunk_size=size or study.chunk_size,
        chunks=len(jobs),
        chunks_done=0,
        replicates=sum(job[3] for job in jobs),
        replicates_done=0,
        submitted_at=database.now,
    )
    study_id = connection.execute(new.returning(Study.id)).scalar_one()
    insert_chunks(connection, study_id, jobs)
    notes = study.notes_for(server=not database.sqlite)
    for position, note in enumerate(notes, -len(notes)):  # before those that the summary will add
        connection.execute(insert(NoteRow).values(study_id=study_id, position=position, **note._asdict()))
    return study_id
