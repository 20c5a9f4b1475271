"""One contract, on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import func, select, update

from cohortq.study.preparation import prepare_study
from cohortq_db import datasets, dispatch, results, studies
from cohortq_db.ledger import MAX_ATTEMPTS, Ledger
from cohortq_db.models import Chunk, ChunkOutput, Dataset, Study
from cohortq_db.submission import store_study
from cohortq_workers.runner import ChunkFailed, Runner
from support.servers import eventually
from support.studies import PERIODS, SIMULATION, SPELLS, people, spec, workers

STUDY = prepare_study(SIMULATION)


@pytest.fixture
def ledger(database):
    assert store_study(database, STUDY, chunk_size=4) == 1
    return Ledger(database, 600)


def scalar(ledger, query):
    with ledger.database.read() as connection:
        return connection.scalar(query)


def execute(ledger, statement):
    with ledger.database.write() as connection:
        connection.execute(statement)


def lapse(ledger):
    execute(ledger, update(Chunk).where(Chunk.state == "running").values(lease_until=ledger.database.now - 1))
    return ledger.expire_leases()


def batch(claim):
    return STUDY.plan.run(claim.scenario, claim.start, claim.size)


def drain(ledger, study=1):
    while claim := ledger.claim_next(study, "w"):
        assert Runner(ledger).run(claim)
    return studies.find(ledger.database, study)


def test_a_chunk_is_claimed_once_and_stored_once(ledger):
    with ThreadPoolExecutor(6) as pool:
        (claim,) = filter(None, pool.map(lambda k: ledger.claim(2, f"w{k}"), range(12)))
    assert (claim.start, claim.size, claim.attempt) == (1, 4, 1)
    assert [ledger.complete(claim, batch(claim), 1.0) for _ in range(2)] == [True, False]
    assert ledger.claim(2, "again") is None
    assert studies.find(ledger.database, 1).replicates_done == 4


def test_a_lapsed_claim_can_write_nothing(ledger):
    old = ledger.claim(2, "frozen")
    assert ledger.expire_leases() == 0 and lapse(ledger) == 1
    new = ledger.claim(2, "other")
    assert not ledger.renew(old) and not ledger.complete(old, batch(old), 1.0)
    ledger.fail(old, "late")
    ledger.release(old)
    assert scalar(ledger, select(func.count()).select_from(ChunkOutput)) == 0
    assert new.attempt == 2 and ledger.renew(new) and ledger.complete(new, batch(new), 1.0)


def test_a_long_chunk_keeps_its_lease(ledger, monkeypatch):
    ledger.lease_seconds = 2.0
    claim, lease = ledger.claim(2, "w"), select(Chunk.lease_until).where(Chunk.id == 2)
    first, result = scalar(ledger, lease), batch(claim)

    def outlast(*_, **__):
        eventually(lambda: scalar(ledger, select(ledger.database.now)) > first)
        eventually(lambda: scalar(ledger, lease) > first + 1, 30)
        return result

    monkeypatch.setattr(type(STUDY.plan), "run", outlast)
    assert Runner(ledger).run(claim)


def test_the_summary_is_released_by_whichever_chunk_finishes_last(ledger):
    claims = [ledger.claim_next(1, "w") for _ in range(4)]
    assert ledger.claim_next(1, "w") is None and ledger.claim(5, "w") is None
    batches = list(map(batch, claims))
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(ledger.complete, claims, batches, [1.0] * 4))
    assert drain(ledger).state == "done"


def test_attempts_are_capped_and_submitting_again_resumes(ledger):
    assert Runner(ledger).run(ledger.claim(1, "w"))
    ledger.release(ledger.claim(2, "interrupted"))
    for attempt in range(1, MAX_ATTEMPTS + 1):
        assert ledger.claim(2, "doomed").attempt == attempt
        lapse(ledger)
    failed = studies.find(ledger.database, "small")
    assert (
        failed.state == "failed"
        and "(base: replicates 1 to 4) failed 5 times: its worker died" in failed.error
    )
    assert ledger.claim_next(1, "w") is None
    assert store_study(ledger.database, STUDY) == 1
    assert drain(ledger).state == "done"
    assert scalar(ledger, select(Chunk.attempts).where(Chunk.id == 1)) == 1


@pytest.mark.parametrize(
    ("error", "reason"), [(MemoryError, "out of memory"), (KeyError, "a fault in cohortq")]
)
@pytest.mark.parametrize("pooled", [True, False])
def test_a_fault_is_never_taken_for_a_statistical_failure(ledger, monkeypatch, error, reason, pooled):
    def broken(*_):
        raise error

    if pooled:
        monkeypatch.setattr("cohortq.methods.cox.Cox.estimate_each", broken)
    else:
        monkeypatch.setattr("cohortq.study.plans.simulation.SimulationPlan._pooled", lambda *_: {})
        monkeypatch.setattr("cohortq.methods.cox.CoxEstimator.estimate", broken)
    with pytest.raises(ChunkFailed, match=reason):
        Runner(ledger).run(ledger.claim(2, "w"))
    assert scalar(ledger, select(Chunk.state).where(Chunk.id == 2)) == "waiting"


def test_another_code_version_refuses_the_chunk(ledger):
    execute(ledger, update(Study).values(code_version="0.0.0+other"))
    assert ledger.claim(1, "w") is None and ledger.claim_next(1, "w") is None


def test_simultaneous_submitters_store_a_study_and_its_data_once(database):
    prepared = [prepare_study(spec(SPELLS, model="a"), {"seed": k % 2}, people()) for k in range(6)]
    with ThreadPoolExecutor(6) as pool:
        ids = list(pool.map(lambda study: store_study(database, study), prepared))
    assert ids == ids[:2] * 3 and ids[0] != ids[1]
    assert scalar(Ledger(database, 1), select(func.count()).select_from(Dataset)) == 1


def test_a_data_set_in_many_parts_comes_back_whole(database, monkeypatch):
    monkeypatch.setattr(datasets, "_PART", 500)
    table = prepare_study(spec(SPELLS, model="a"), data=people()).table
    datasets.store_dataset(database, table)
    assert (datasets.load_dataset(database, table.content_hash).columns["z"].values == people().z).all()
    assert datasets.value_labels(database, table.content_hash) == {}


def test_a_higher_priority_is_sent_first(ledger):
    urgent = store_study(ledger.database, prepare_study(SIMULATION, {"seed": 9}), priority=5, chunk_size=6)
    version = studies.find(ledger.database, 1).code_version
    assert [message.study for message in dispatch.take_waiting(ledger.database, version, 4)] == [
        urgent
    ] * 3 + [1]
    assert dispatch.in_flight(ledger.database, version) == (4, 0)


def test_workers_share_a_large_point_estimate_and_its_numbers_stay(database, monkeypatch):
    monkeypatch.setattr("cohortq.methods.gformula.estimator._STEPS_TO_SHARE", 1000)
    analysis = {
        "method": "gformula",
        "variables": [{"name": "a", "type": "binary", "model": "z + lag(a)"}],
        "outcomes": [{"name": "event", "model": "a + z"}],
        "strategies": {"never": {"a": 0}},
    }
    study = {"data": PERIODS, "analyses": {"one": analysis, "two": {**analysis, "allocate": "site"}}}
    prepared, ledger = prepare_study(study, data=workers()), Ledger(database, 600)
    store_study(database, prepared)
    first, *others = iter(lambda: ledger.claim_next(1, "w"), None)
    assert [claim.kind for claim in (first, *others)] == ["part"] * 34
    runners = [Runner(ledger), Runner(ledger)]
    assert all(runners[claim.start % 2].run(claim) for claim in reversed(others))
    assert ledger.claim_next(1, "w") is None, "the reference must wait for its last part"
    assert runners[0].run(first)
    with monkeypatch.context() as patch:
        patch.setattr(
            "cohortq.methods.gformula.estimator.GFormulaEstimator.part", lambda *_: pytest.fail("run again")
        )  # none is run again
        assert drain(ledger).state == "done"
    (stored,), alone = results.batches(database, 1, None), prepared.plan.run("", 0, 1)
    assert stored.encode() == alone.encode()
