"""Cancelling, resuming, extending and deleting studies."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from sqlalchemy import Connection, delete, func, insert, select, update
from sqlalchemy.exc import IntegrityError

from cohortq.errors import InputError
from cohortq.version import code_version
from cohortq_db.database import Database
from cohortq_db.models import ACTIVE, Chunk, CoefficientRow, Dataset, NoteRow, ResultRow, Study

if TYPE_CHECKING:
    from cohortq.spec.schema import Spec


def cancel(database: Database, study: int) -> bool:
    """Workers see this when they next renew a lease, and hand their chunks back. False if it had ended."""
    stop = update(Study).where(Study.id == study, Study.state.in_(ACTIVE)).values(state="cancelled")
    with database.write() as connection:
        return connection.execute(stop).rowcount == 1


def reopen(connection: Connection, study: int) -> bool:
    """Give failed chunks new attempts. False unless the study was stopped with work left."""
    connection.execute(
        update(Chunk)
        .where(Chunk.state == "failed", Chunk.study_id == study)
        .values(state="waiting", attempts=0)
    )
    stopped = update(Study).where(
        Study.id == study, Study.state.not_in(ACTIVE), Study.chunks_done < Study.chunks
    )
    return connection.execute(stopped.values(state="queued", error=None, finished_at=None)).rowcount == 1


def resume(database: Database, study: int) -> bool:
    with database.write() as connection:
        return reopen(connection, study)


def insert_chunks(connection: Connection, study: int, jobs: Iterable[tuple[str, str, int, int, str]]) -> None:
    columns = ("scenario", "kind", "start", "size", "state")
    connection.execute(
        insert(Chunk), [dict(zip(columns, job, strict=True), study_id=study, attempts=0) for job in jobs]
    )


def add_replicates(connection: Connection, study: int, totals: Mapping[str, int]) -> None:
    """Bring each scenario to its total, and have the study summarised again. The caller holds the study's lock."""
    from cohortq.study.chunking import cut_into_chunks

    of_study = (Chunk.study_id == study) & (Chunk.kind == "replicates")
    have = {
        name: int(n)
        for name, n in connection.execute(
            select(Chunk.scenario, func.sum(Chunk.size)).where(of_study).group_by(Chunk.scenario)
        )
    }
    size = connection.execute(select(Study.chunk_size).where(Study.id == study)).scalar_one()
    jobs = [
        (name, "replicates", *piece, "waiting")
        for name, total in totals.items()
        for piece in cut_into_chunks(have.get(name, 0), total, size, len(totals))
    ]
    insert_chunks(connection, study, jobs)
    summary = (Chunk.study_id == study) & (Chunk.kind == "summary")
    was_done = connection.scalar(select(Chunk.state).where(summary).with_for_update()) == "done"
    connection.execute(
        update(Chunk).where(summary).values(state="blocked", attempts=0, token=None, lease_until=None)
    )
    for table in (ResultRow, NoteRow, CoefficientRow):
        connection.execute(delete(table).where(table.study_id == study, table.position >= 0))
    counts = {
        "chunks": Study.chunks + len(jobs),
        "chunks_done": Study.chunks_done - int(was_done),
        "replicates": Study.replicates + sum(job[3] for job in jobs),
    }
    connection.execute(update(Study).where(Study.id == study).values(counts))


def extend(database: Database, study: int, replicates: int) -> None:
    """Afterwards the study is the one that asking for so many at first would have made."""
    from cohortq.spec.identity import document, fingerprint
    from cohortq.spec.scenarios import scenario_names
    from cohortq.spec.schema import Spec

    with database.write() as connection:
        stored = connection.execute(
            select(Study.spec, Study.dataset, Study.code_version).where(Study.id == study).with_for_update()
        ).one()
        stored_spec = Spec.model_validate_json(stored.spec)
        if stored.code_version != code_version():
            raise InputError(
                f"study {study} was computed by code version {stored.code_version}, so this one cannot add to it. "
                f"Compute it anew: cohortq rerun {study} --set {_section(stored_spec)}.replicates={replicates}"
            )
        spec = _with_replicates(stored_spec, replicates)
        mark = fingerprint(spec, stored.dataset)
        if (other := connection.scalar(select(Study.id).where(Study.fingerprint == mark))) == study:
            return
        if other is not None:
            raise InputError(
                f"study {other} is this study with {replicates:,} replicates. Use that, or delete it first."
            )
        add_replicates(connection, study, dict.fromkeys(scenario_names(spec), replicates))
        connection.execute(
            update(Study).where(Study.id == study).values(spec=document(spec), fingerprint=mark)
        )
        reopen(connection, study)


def _section(spec: "Spec") -> str:
    """The one that holds its number of replicates."""
    return "simulation" if spec.simulation else "bootstrap"


def _with_replicates(spec: "Spec", replicates: int) -> "Spec":
    from cohortq.spec.schema import Spec, validated

    if spec.stop is not None:
        raise InputError(
            "a study with [stop] chooses its own number of replicates. Submit it with a smaller `mcse`."
        )
    if replicates < spec.replicates:
        raise InputError(
            f"it has {spec.replicates:,} replicates already. Give the new total, which must be larger."
        )
    keys = spec.model_dump(by_alias=True)
    keys[_section(spec)]["replicates"] = replicates
    return validated(Spec, keys)


def remove(database: Database, study: int) -> None:
    """With its results, and its data unless another study has them too."""
    with database.write() as connection:
        connection.execute(
            delete(Chunk).where(Chunk.study_id == study)
        )  # chunks before their study, as workers lock them
        dataset = connection.scalar(delete(Study).where(Study.id == study).returning(Study.dataset))
    unused = ~select(Study.id).where(Study.dataset == dataset).exists()
    with suppress(IntegrityError), database.write() as connection:  # a submitter may be taking it up
        connection.execute(delete(Dataset).where(Dataset.hash == dataset, unused))
