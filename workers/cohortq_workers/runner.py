"""Running one claimed chunk."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

from cohortq.errors import CohortqError, ServiceError
from cohortq.plans import compile_plan
from cohortq.plans.base import Plan
from cohortq.spec.schema import Spec
from cohortq.summary import summarise
from cohortq_db.datasets import load_dataset
from cohortq_db.ledger import Claim, Ledger
from cohortq_db.results import batches
from cohortq_db.studies import definition

logger = logging.getLogger("cohortq")


class ChunkFailed(Exception):
    """An attempt failed, and the ledger has the reason."""


class Runner:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._database = ledger, ledger.database
        self._plan = lru_cache(maxsize=2)(self._prepare)  # a process prepares a study once

    def _spec(self, study: int) -> tuple[Spec, str | None]:
        document, dataset = definition(self._database, study)
        return Spec.model_validate_json(document), dataset

    def _prepare(self, study: int) -> Plan:
        spec, dataset = self._spec(study)
        return compile_plan(spec, None if dataset is None else load_dataset(self._database, dataset))

    def run(self, claim: Claim) -> bool:
        """False if the lease was lost, so that nothing was stored."""
        try:
            with self._renewing(claim):
                return self._compute_and_store(claim)
        except MemoryError:  # uncaught, it would end a whole Celery worker
            self._plan.cache_clear()
            reason = "it ran out of memory. Use fewer workers on a machine, or a smaller study."
        except CohortqError as error:
            reason = str(error)
        except Exception as error:
            logger.exception("chunk %s of study %s failed", claim.chunk, claim.study)
            reason = f"a fault in cohortq ({type(error).__name__}: {str(error)[:300]}). Please report it."
        self._ledger.fail(claim, reason)
        raise ChunkFailed(reason)

    def _compute_and_store(self, claim: Claim) -> bool:
        began = time.perf_counter()
        if claim.kind == "summary":
            spec, _ = self._spec(claim.study)
            summary = summarise(spec, lambda name: batches(self._database, claim.study, [name]))
            return self._ledger.conclude(claim, summary, time.perf_counter() - began)
        batch = self._plan(claim.study).run(claim.scenario, claim.start, claim.size)
        return self._ledger.complete(claim, batch, time.perf_counter() - began)

    @contextmanager
    def _renewing(self, claim: Claim) -> Iterator[None]:
        finished = threading.Event()

        def renew() -> None:
            while not finished.wait(self._ledger.lease_seconds / 4):
                with suppress(ServiceError):  # the database may be back before the lease runs out
                    if not self._ledger.renew(claim):
                        return

        thread = threading.Thread(target=renew, name="lease", daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
