"""The two statements that every chunk costs the database. They are built once, and each is one round trip.

No parameter may have the name of a column: SQLAlchemy would take it for a value to set.
"""

from typing import Any

from sqlalchemy import ColumnElement, Select, Update, bindparam, insert, or_, select, update
from sqlalchemy.orm import aliased

from cohortq_db.models import ACTIVE, OPEN, Chunk, ChunkOutput, Study

UNLEASED = {"token": None, "lease_until": None}
CLAIM_COLUMNS: tuple[Any, ...] = (
    *(Chunk.id, Chunk.study_id, Chunk.kind, Chunk.scenario),
    *(Chunk.start, Chunk.size, Chunk.attempts, Chunk.token),
)


def claiming(until: ColumnElement[float], *, by_id: bool) -> Update:
    """It takes `version`, `new_token` and `name`, and then `chunk` if it is `by_id`, or else `study` and `now_in`.

    It gives the CLAIM_COLUMNS, and the state of the study.
    """
    wanted = aliased(Chunk)
    runnable = select(Study.id).where(
        Study.id == wanted.study_id,
        _is_among(Study.state, ACTIVE),
        Study.code_version == bindparam("version"),
    )
    if by_id:
        first = select(wanted.id).where(wanted.id == bindparam("chunk"), _is_among(wanted.state, OPEN))
    else:
        first = select(wanted.id).where(
            wanted.study_id == bindparam("study"), wanted.state == bindparam("now_in")
        )
    first = first.where(runnable.exists()).order_by(wanted.id).limit(1).with_for_update(skip_locked=not by_id)
    return (
        update(Chunk)
        .where(Chunk.id == first.scalar_subquery())
        .values(state="running", token=bindparam("new_token"), worker=bindparam("name"))
        .values(lease_until=until, attempts=Chunk.attempts + 1)
        .returning(*CLAIM_COLUMNS, select(Study.state).where(Study.id == Chunk.study_id).scalar_subquery())
    )


def _is_among(column: Any, states: tuple[str, ...]) -> ColumnElement[bool]:
    """`in_` would have the statement's text rewritten each time it runs."""
    return or_(*(column == state for state in states))


def completing() -> Select[Any]:
    """For PostgreSQL: all that `Ledger._finish` does for a chunk of replicates. It gives a row if the claim held.

    Every finisher of a study waits for the lock on its row. In one statement, none holds that across the network.
    """
    of_study: ColumnElement[int] = bindparam("study")
    done = (
        update(Chunk)
        .where(Chunk.id == bindparam("chunk"), Chunk.token == bindparam("held_token"))
        .values(state="done", seconds=bindparam("took"), **UNLEASED)
        .returning(Chunk.id)
        .cte("done")
    )
    output = select(
        done.c.id,
        bindparam("its_header", type_=ChunkOutput.header.type),
        bindparam("its_numbers", type_=ChunkOutput.numbers.type),
    )
    stored = insert(ChunkOutput).from_select(["chunk_id", "header", "numbers"], output).cte("stored")
    counted = (
        update(Study)
        .where(Study.id == of_study, select(done.c.id).exists())
        .values(
            chunks_done=Study.chunks_done + 1, replicates_done=Study.replicates_done + bindparam("its_size")
        )
        .returning((Study.chunks - Study.chunks_done).label("remaining"))
        .cte("counted")
    )
    unblocked = (
        update(Chunk)
        .where(Chunk.state == "blocked", Chunk.study_id == of_study)
        .where(select(counted.c.remaining).scalar_subquery() == 1)
        .values(state="waiting")
        .cte("unblocked")
    )
    return select(counted.c.remaining).add_cte(stored, unblocked)
