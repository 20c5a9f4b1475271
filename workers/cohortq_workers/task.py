"""The one Celery task. It stands at the top of a module, so that a process that is spawned can import it."""

import logging
import threading
from contextlib import suppress
from functools import cache

from celery import shared_task

from cohortq.errors import ServiceError, StudyFailed
from cohortq_db import presence, studies
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_workers.broker import TASK
from cohortq_workers.plans import require_same_code
from cohortq_workers.runner import ChunkFailed, Runner
from cohortq_workers.settings import Settings

logger = logging.getLogger("cohortq")


class _Process:
    """What one of a worker's processes keeps from task to task."""

    def __init__(self, settings: Settings) -> None:
        self._database = Database(settings.database_url(), settings.silence_seconds)
        self._ledger = Ledger(self._database, settings.lease_seconds)
        self._runner = Runner(self._ledger, settings.chunk_seconds, own_process=True, shares_plans=True)
        threading.Thread(target=self._runner.plans.keep_dropping_ended_studies, daemon=True).start()
        self._was_in_trouble = False

    def run(self, chunk: int) -> str:
        try:
            outcome = self._claim_and_run(chunk)
        except ServiceError as error:
            logger.warning("chunk %s: %s", chunk, error)
            self._report(str(error))
            raise
        if self._was_in_trouble:
            self._report(None)
        return outcome

    def _claim_and_run(self, chunk: int) -> str:
        claim = self._ledger.claim(chunk, presence.process_name(presence.CHILD))
        if claim is not None and self._runner.run(claim):
            return "stored"
        if (study := studies.of_chunk(self._database, chunk)) is not None:
            if study.state == "failed":
                raise StudyFailed(f"study {study.id} has failed: {study.error}")
            if study.active:
                require_same_code(study.code_version)
        return "not needed" if claim is None else "stopped"

    def _report(self, trouble: str | None) -> None:
        """For `status` and the Studies page, if the database will take it."""
        with suppress(ServiceError):
            presence.announce(self._database, presence.CHILD, trouble)
            self._was_in_trouble = trouble is not None


@cache
def _this_process() -> _Process:
    return _Process(Settings.load())


@shared_task(name=TASK, throws=(ChunkFailed, ServiceError, StudyFailed))  # type: ignore[untyped-decorator]
def run_chunk(chunk: int) -> str:
    return _this_process().run(chunk)
