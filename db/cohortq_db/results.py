"""Storing and reading what a study found."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection, insert, select

from cohortq.common.notes import Note
from cohortq.results.vocabulary import Coefficient, result_columns
from cohortq_db.database import Database
from cohortq_db.models import Chunk, ChunkOutput, CoefficientRow, NoteRow, ResultRow

if TYPE_CHECKING:
    from cohortq.results.batch import Batch
    from cohortq.study.summary import Summary

COEFFICIENT_COLUMNS = ("analysis", *Coefficient._fields)
_OUTPUTS_A_READ = 50


def insert_summary(connection: Connection, study: int, summary: "Summary") -> None:
    empty = dict.fromkeys(result_columns(simulation=True))
    tables = {
        ResultRow: [{**empty, **row} for row in summary.rows],
        NoteRow: [note._asdict() for note in summary.notes],
        CoefficientRow: [{"analysis": name, **row._asdict()} for name, row in summary.coefficients],
    }
    for table, rows in tables.items():
        if rows:
            connection.execute(
                insert(table), [{**row, "study_id": study, "position": k} for k, row in enumerate(rows)]
            )


def _rows(database: Database, table: Any, columns: tuple[str, ...], study: int) -> list[dict[str, Any]]:
    query = select(*(getattr(table, name) for name in columns)).filter_by(study_id=study)
    with database.read() as connection:
        return [dict(row) for row in connection.execute(query.order_by(table.position)).mappings()]


def result_rows(database: Database, study: int, simulation: bool) -> list[dict[str, Any]]:
    return _rows(database, ResultRow, result_columns(simulation), study)


def coefficient_rows(database: Database, study: int) -> list[dict[str, Any]]:
    return _rows(database, CoefficientRow, COEFFICIENT_COLUMNS, study)


def notes(database: Database, study: int) -> list[Note]:
    return [Note(**row) for row in _rows(database, NoteRow, Note._fields, study)]


def batches(
    database: Database,
    study: int,
    scenarios: Collection[str] | None,
    kinds: Collection[str] = ("reference", "replicates"),
) -> Iterator["Batch"]:
    """In order of replicate, scenario by scenario. Read a few at a time: on SQLite a reader holds up writers."""
    from cohortq.results.batch import Batch

    done = select(Chunk.id, Chunk.scenario, Chunk.start).where(
        Chunk.study_id == study, Chunk.state == "done", Chunk.kind.in_(kinds)
    )
    with database.read() as connection:
        stored = connection.execute(
            (done if scenarios is None else done.where(Chunk.scenario.in_(scenarios))).order_by(Chunk.id)
        ).all()
    place = {name: k for k, name in enumerate(dict.fromkeys(chunk.scenario for chunk in stored))}
    chunks = [chunk.id for chunk in sorted(stored, key=lambda chunk: (place[chunk.scenario], chunk.start))]
    for start in range(0, len(chunks), _OUTPUTS_A_READ):
        some = chunks[start : start + _OUTPUTS_A_READ]
        query = select(ChunkOutput.chunk_id, ChunkOutput.header, ChunkOutput.numbers).where(
            ChunkOutput.chunk_id.in_(some)
        )
        with database.read() as connection:
            outputs = {row.chunk_id: row for row in connection.execute(query)}
        yield from (
            Batch.decode(outputs[chunk].header, outputs[chunk].numbers) for chunk in some if chunk in outputs
        )
