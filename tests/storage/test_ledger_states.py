"""Random sequences of everything that can happen to a study, on both databases."""

from functools import cache
from itertools import count

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from sqlalchemy import select, update

from cohortq.study.preparation import prepare_study
from cohortq.study.summary import summarise
from cohortq.version import code_version
from cohortq_db import dispatch, management, results, studies
from cohortq_db.ledger import MAX_ATTEMPTS, Ledger
from cohortq_db.models import Chunk, ChunkOutput
from cohortq_db.submission import store_study
from support.studies import SIMULATION, noted

PLAN, NAMES = prepare_study(SIMULATION).plan, count()
batch = cache(lambda start, size: PLAN.run("base", start, size))
undisturbed = cache(
    lambda total: list(noted(None, SIMULATION, **{"simulation.replicates": total})[0].estimate)
)
SOME = st.integers(0, 99)


class Life(RuleBasedStateMachine):
    def __init__(self, database):
        super().__init__()
        self.database, self.ledger, self.total = database, Ledger(database, 600), 4
        self.study = store_study(
            database,
            prepare_study(SIMULATION, {"name": f"s{next(NAMES)}", "simulation.replicates": 4}),
            chunk_size=2,
        )
        self.claims, self.live = [], set()  # all that were ever made, and those that may still write

    def chunks(self):
        with self.database.read() as connection:
            return connection.execute(
                select(Chunk.__table__).where(Chunk.study_id == self.study).order_by(Chunk.id)
            ).all()

    def took(self, claim):
        if claim is not None:
            assert claim.chunk not in {other.chunk for other in self.live}
            self.claims.append(claim)
            self.live.add(claim)
        return claim

    @rule(k=SOME)
    def deliver(self, k):
        chunks = self.chunks()
        self.took(self.ledger.claim(chunks[k % len(chunks)].id, "w"))

    @rule()
    def claim_next(self):
        self.took(self.ledger.claim_next(self.study, "w"))

    @rule(most=st.integers(1, 3), lost=st.booleans())
    def send(self, most, lost):
        sent = dispatch.take_waiting(self.database, code_version(), most)
        dispatch.unsend(self.database, [message.chunk for message in sent if lost])

    def finish(self, claim):
        if claim.kind == "summary":
            spec, _ = studies.definition(self.database, self.study)
            return self.ledger.conclude(
                claim, summarise(spec, lambda name: results.batches(self.database, self.study, [name])), 1.0
            )
        return self.ledger.complete(claim, batch(claim.start, claim.size), 1.0)

    @precondition(lambda self: self.claims)
    @rule(k=SOME, how=st.sampled_from(["finish", "finish", "fail", "release", "lapse"]))
    def end_an_attempt(self, k, how):
        claim = self.claims[-1 - k % min(3, len(self.claims))]
        if how == "finish":
            assert self.finish(claim) == (claim in self.live)
        elif how == "lapse":
            with self.database.write() as connection:
                connection.execute(update(Chunk).where(Chunk.token == claim.token).values(lease_until=0))
            assert self.ledger.expire_leases() == (claim in self.live)
        else:
            self.ledger.fail(claim, "why") if how == "fail" else self.ledger.release(claim)
        self.live.discard(claim)

    @rule(action=st.sampled_from([management.cancel, management.resume]))
    def manage(self, action):
        action(self.database, self.study)

    @precondition(lambda self: self.total < 8)
    @rule()
    def extend(self):
        self.total += 3
        management.extend(self.database, self.study, self.total)
        self.live = {claim for claim in self.live if claim.kind != "summary"}

    @invariant()
    def the_books_balance(self):
        chunks, study = self.chunks(), studies.find(self.database, self.study)
        done = [chunk for chunk in chunks if chunk.state == "done"]
        with self.database.read() as connection:
            stored = set(
                connection.scalars(
                    select(ChunkOutput.chunk_id).join(Chunk).where(Chunk.study_id == self.study)
                )
            )
        assert stored == {chunk.id for chunk in done if chunk.kind != "summary"}
        assert sorted(r for chunk in chunks for r in range(chunk.start, chunk.start + chunk.size)) == list(
            range(1, self.total + 1)
        )
        assert (study.chunks, study.chunks_done, study.replicates_done) == (
            len(chunks),
            len(done),
            sum(c.size for c in done),
        )
        assert {chunk.token for chunk in chunks if chunk.state == "running"} == {
            claim.token for claim in self.live
        }
        assert (
            all(chunk.attempts <= MAX_ATTEMPTS for chunk in chunks)
            and (study.state == "done") == study.summarised
        )

    def teardown(self):
        """Whatever has happened, it can be brought to the undisturbed results."""
        for claim in self.live:
            self.ledger.release(claim)
        management.resume(self.database, self.study)
        while claim := self.ledger.claim_next(self.study, "w"):
            assert self.finish(claim)
        assert [
            row["estimate"] for row in results.result_rows(self.database, self.study, True)
        ] == undisturbed(self.total)


def test_no_sequence_of_events_loses_or_doubles_a_replicate(database):
    run_state_machine_as_test(
        lambda: Life(database), settings=settings(max_examples=20, stateful_step_count=40)
    )
