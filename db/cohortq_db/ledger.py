"""The chunk ledger: claims, leases and fenced writes. The local pool and Celery workers use it alike.

    blocked -> waiting <-> sent
                  |         |
                  +-> running -> done
                  ^      |
                  +------+-> failed, once the attempts are used up

A claim gives a chunk a new token, and every later write is conditional on that token. So a worker that lost its
lease can go on computing, but can store nothing. A transaction locks a chunk before its study, never after.
"""

import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

from sqlalchemy import ColumnElement, Connection, Update, false, insert, select, update

from cohortq.version import code_version
from cohortq_db.database import Database
from cohortq_db.management import add_replicates
from cohortq_db.models import ACTIVE, OPEN, Chunk, ChunkFailure, ChunkOutput, Study
from cohortq_db.results import insert_summary
from cohortq_db.statements import CLAIM_COLUMNS, UNLEASED, claiming, completing

if TYPE_CHECKING:
    from cohortq.results.batch import Batch
    from cohortq.study.summary import Summary

MAX_ATTEMPTS = 5
_completing = cache(completing)


@dataclass(frozen=True)
class Claim:
    chunk: int
    study: int
    kind: str
    scenario: str
    start: int
    size: int
    attempt: int
    token: str


def describe_chunk(kind: str, scenario: str, start: int, size: int) -> str:
    if kind == "summary":
        return "summary"
    if kind == "part":
        return f"part {start + 1} of the full-data estimates"
    if kind == "reference":
        return f"{scenario}: truth" if scenario else "full-data estimates"
    return f"{scenario + ': ' if scenario else ''}replicates {start} to {start + size - 1}"


class Ledger:
    def __init__(self, database: Database, lease_seconds: float) -> None:
        self.database = database
        self.lease_seconds = lease_seconds

    @cached_property
    def _claiming(self) -> dict[bool, Update]:
        """By whether the chunk is named."""
        until = self.database.now + self.lease_seconds
        return {by_id: claiming(until, by_id=by_id) for by_id in (True, False)}

    def claim(self, chunk: int, worker: str) -> Claim | None:
        """None if the chunk is taken, done, stopped, or for another code version."""
        return self._claim(worker, chunk=chunk)

    def claim_next(self, study: int, worker: str) -> Claim | None:
        # A state at a time, so that the index gives the first chunk without a sort.
        return next(filter(None, (self._claim(worker, study=study, now_in=state) for state in OPEN)), None)

    def _claim(self, worker: str, **which: int | str) -> Claim | None:
        values = {**which, "version": code_version(), "new_token": secrets.token_hex(16), "name": worker}
        with self.database.write_each() as connection:
            if (row := connection.execute(self._claiming["chunk" in which], values).first()) is None:
                return None
            *columns, state_of_study = row
            claim = Claim(*columns)
            if state_of_study == "queued":
                start = update(Study).where(Study.id == claim.study, Study.state == "queued")
                connection.execute(start.values(state="running"))
            return claim

    def check_rights(self) -> None:
        """Raises now what the first claim would raise, for want of the right to write."""
        with self.database.write() as connection:
            connection.execute(update(Chunk).where(false()).values(state="waiting"))
            connection.execute(update(Study).where(false()).values(state="queued"))

    def renew(self, claim: Claim) -> bool:
        """False once the claim has lapsed, or its study has been stopped."""
        with self.database.write_each() as connection:
            wanted = connection.scalar(select(Study.state).where(Study.id == claim.study)) in ACTIVE
            return wanted and _fenced(connection, claim, lease_until=self.database.now + self.lease_seconds)

    def release(self, claim: Claim) -> None:
        """Hand a chunk back unharmed, as on Ctrl-C. The attempt is not counted."""
        with self.database.write() as connection:
            _fenced(connection, claim, state="waiting", attempts=Chunk.attempts - 1, **UNLEASED)

    def hand_back(self, ending: str) -> None:
        """Release every chunk of the workers whose names end so. They are stopping on request."""
        theirs = (Chunk.state == "running") & Chunk.worker.endswith(ending, autoescape=True)
        released = {"state": "waiting", "attempts": Chunk.attempts - 1, **UNLEASED}
        with self.database.write() as connection:
            connection.execute(update(Chunk).where(theirs).values(released))

    def complete(self, claim: Claim, batch: "Batch", seconds: float) -> bool:
        """Store a chunk's numbers. False, with nothing stored, if the claim has lapsed."""
        header, numbers = batch.encode()
        reasons = Counter(
            (failure.analysis, failure.reason) for failure in batch.failures if failure.replicate
        )
        if claim.kind == "replicates" and not reasons and not self.database.sqlite:
            return self._complete_at_once(claim, header, numbers, seconds)
        failures = [
            {
                "chunk_id": claim.chunk,
                "position": k,
                "analysis": analysis,
                "reason": reason,
                "replicates": count,
            }
            for k, ((analysis, reason), count) in enumerate(reasons.items())
        ]

        def store(connection: Connection) -> dict[str, Any]:
            connection.execute(
                insert(ChunkOutput).values(chunk_id=claim.chunk, header=header, numbers=numbers)
            )
            if failures:
                connection.execute(insert(ChunkFailure), failures)
            return {"replicates_done": Study.replicates_done + claim.size}

        return self._finish(claim, seconds, store)

    def _complete_at_once(self, claim: Claim, header: Any, numbers: bytes, seconds: float) -> bool:
        values = {
            "chunk": claim.chunk,
            "study": claim.study,
            "held_token": claim.token,
            "its_size": claim.size,
            "its_header": header,
            "its_numbers": numbers,
            "took": seconds,
        }
        with self.database.write_each() as connection:
            return connection.execute(_completing(), values).first() is not None

    def conclude(self, claim: Claim, summary: "Summary", seconds: float) -> bool:
        """Store the summary and end the study, or begin its next round. False if the claim has lapsed."""
        if summary.further:
            with self.database.write() as connection:
                if held := _fenced(connection, claim, seconds=seconds):
                    add_replicates(connection, claim.study, summary.further)
                return held

        def store(connection: Connection) -> dict[str, Any]:
            insert_summary(connection, claim.study, summary)
            error = "\n".join(map(str, summary.errors)) or None
            return {"state": "failed" if error else "done", "error": error, "finished_at": self.database.now}

        return self._finish(claim, seconds, store)

    def _finish(self, claim: Claim, seconds: float, store: Callable[[Connection], dict[str, Any]]) -> bool:
        with self.database.write() as connection:
            if not _fenced(connection, claim, state="done", seconds=seconds, **UNLEASED):
                return False
            # The study's row lock puts finishers in a line, so exactly one of them sees the last chunk done.
            count = update(Study).where(Study.id == claim.study).returning(Study.chunks - Study.chunks_done)
            left = connection.scalar(count.values(chunks_done=Study.chunks_done + 1, **store(connection)))
            of_study = Chunk.study_id == claim.study
            unblock = update(Chunk).where(Chunk.state == "blocked", of_study).values(state="waiting")
            parts = select(Chunk.id).where(of_study, Chunk.kind == "part", Chunk.state != "done").limit(1)
            if left == 1:
                connection.execute(unblock)
            elif claim.kind == "part" and connection.scalar(parts) is None:
                connection.execute(unblock.where(Chunk.kind == "reference"))
            return True

    def fail(self, claim: Claim, reason: str) -> None:
        """End an attempt. The last one allowed fails the study."""
        with self.database.write() as connection:
            self._fail(connection, claim, reason)

    def _fail(self, connection: Connection, claim: Claim, reason: str) -> None:
        last = claim.attempt >= MAX_ATTEMPTS
        reason = reason.replace("\0", "")
        if (
            _fenced(connection, claim, state="failed" if last else "waiting", error=reason, **UNLEASED)
            and last
        ):
            what = describe_chunk(claim.kind, claim.scenario, claim.start, claim.size)
            error = (
                f"chunk {claim.chunk} ({what}) failed {claim.attempt} times: {reason} "
                "Finished chunks are kept, and `cohortq resume` goes on from them."
            )
            stop = update(Study).where(Study.id == claim.study, Study.state.in_(ACTIVE))
            connection.execute(stop.values(state="failed", error=error, finished_at=self.database.now))

    def expire_leases(self) -> int:
        reason = "its worker died or stopped answering, perhaps for want of memory."
        return self._fail_all(Chunk.lease_until < self.database.now, reason)

    def abandon(self, worker: str, reason: str) -> int:
        """End the attempts of a worker that is known to be dead, without waiting for their leases."""
        return self._fail_all(Chunk.worker == worker, reason)

    def _fail_all(self, which: ColumnElement[bool], reason: str) -> int:
        running = select(*CLAIM_COLUMNS).where(Chunk.state == "running", which).limit(1)
        ended = 0
        with self.database.read() as connection:  # the usual case needs no write lock
            if connection.execute(running).first() is None:
                return 0
        while True:
            with self.database.write() as connection:
                if (row := connection.execute(running.with_for_update(skip_locked=True)).first()) is None:
                    return ended
                self._fail(connection, Claim(*row), reason)
            ended += 1


def _fenced(connection: Connection, claim: Claim, **values: Any) -> bool:
    change = update(Chunk).where(Chunk.id == claim.chunk, Chunk.token == claim.token).values(values)
    return connection.execute(change).rowcount == 1
