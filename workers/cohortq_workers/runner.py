"""Running one claimed chunk."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from cohortq.common.notes import warning
from cohortq.errors import CohortqError, ServiceError, shown
from cohortq.study.plans.base import Interrupted
from cohortq.study.summary import summarise
from cohortq_db.faults import Outage
from cohortq_db.ledger import Claim, Ledger
from cohortq_db.results import batches
from cohortq_db.studies import definition
from cohortq_workers.plans import Plans
from cohortq_workers.settings import STOPPED_ON_PURPOSE

logger = logging.getLogger("cohortq")

# At the most, since this is also how a worker learns of a cancellation. Most chunks end sooner, and need no renewal.
_RENEW_SECONDS = 6.0
_GRACE_SECONDS = 3.0


class ChunkFailed(Exception):
    """An attempt failed, or found what fails its study. The ledger has the reason."""


class Runner:
    def __init__(
        self,
        ledger: Ledger,
        time_limit: float = float("inf"),
        *,
        own_process: bool = False,
        shares_plans: bool = False,
    ) -> None:
        """A chunk stops between replicates. If it is stuck within one, a process that is its `own` exits."""
        self._ledger = ledger
        self._database = ledger.database
        self._limit = time_limit
        self._own = own_process
        self.plans = Plans(ledger.database, ledger.lease_seconds, shared=shares_plans)

    def run(self, claim: Claim) -> bool:
        """False if the chunk was cancelled or its lease lost, so that nothing was stored."""
        stored, errors = self._attempt(claim)
        if stored and errors:
            raise ChunkFailed(" ".join(errors))
        return stored

    def _attempt(self, claim: Claim) -> tuple[bool, list[str]]:
        """Whether the chunk was stored, and what in it fails the study."""
        try:
            with self._watched(claim) as stop:
                store, errors = self._compute(claim, stop)
                return self._database.patiently(store), errors
        except Interrupted:
            return False, []
        except Outage:  # not the chunk's fault. If it cannot even be handed back, its lease will run out
            with suppress(ServiceError):
                self._ledger.release(claim)
            raise
        except ServiceError as error:  # this will not pass, so it must count, and end the study in time
            with suppress(ServiceError):
                self._ledger.fail(claim, str(error))
            raise
        except MemoryError:  # uncaught, it would end a whole Celery worker
            self.plans.clear()
            reason = "it ran out of memory. Use fewer workers on a machine, or a smaller study."
        except CohortqError as error:
            reason = str(error)
        except Exception as error:
            logger.exception("chunk %s of study %s failed", claim.chunk, claim.study)
            reason = f"a fault in cohortq ({type(error).__name__}: {str(error)[:300]}). Please report it."
        self._ledger.fail(claim, reason)
        raise ChunkFailed(reason)

    def _compute(self, claim: Claim, stop: threading.Event) -> tuple[Callable[[], bool], list[str]]:
        """The step that stores the chunk, and what in it fails the study."""
        began = time.perf_counter()
        if claim.kind == "summary":
            spec, _ = definition(self._database, claim.study)
            summary = summarise(spec, lambda name: batches(self._database, claim.study, [name]))
            errors = [] if summary.further else list(map(str, summary.errors))
            return partial(self._ledger.conclude, claim, summary, time.perf_counter() - began), errors
        plan = self.plans.of(claim.study, stop.is_set)
        began = time.perf_counter()
        if claim.kind == "reference" and plan.parts:
            plan.take_parts(list(batches(self._database, claim.study, None, ["part"])))
        if claim.kind == "part":
            batch = plan.run_part(claim.start)
        else:
            batch = plan.run(claim.scenario, claim.start, claim.size, stop=stop.is_set)
        fatal = batch.failures if claim.kind == "reference" else []
        errors = [str(warning(failure.reason).about(failure.analysis, claim.scenario)) for failure in fatal]
        return partial(self._ledger.complete, claim, batch, time.perf_counter() - began), errors

    @contextmanager
    def _watched(self, claim: Claim) -> Iterator[threading.Event]:
        finished = threading.Event()
        stop = threading.Event()
        thread = threading.Thread(target=self._watch, args=(claim, finished, stop), name="lease", daemon=True)
        thread.start()
        try:
            yield stop
        finally:
            finished.set()
            thread.join()

    def _watch(self, claim: Claim, finished: threading.Event, stop: threading.Event) -> None:
        """Renew the lease for as long as the chunk is wanted and within its time."""
        deadline = time.monotonic() + self._limit
        while not finished.wait(min(self._ledger.lease_seconds / 4, _RENEW_SECONDS, self._limit)):
            with suppress(ServiceError):  # the database may be back before the lease runs out
                if time.monotonic() > deadline:
                    self._ledger.fail(
                        claim, f"it ran longer than COHORTQ_CHUNK_SECONDS ({shown(self._limit)})."
                    )
                elif self._ledger.renew(claim):
                    continue
                self._ledger.release(claim)
                stop.set()
                if not finished.wait(_GRACE_SECONDS) and self._own:
                    os._exit(STOPPED_ON_PURPOSE)
                return
