"""A Celery worker that runs chunks."""

import gc
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from celery import signals

from cohortq.errors import ServiceError
from cohortq.version import code_version
from cohortq_db import presence
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.schema import connect
from cohortq_workers.broker import TASK, Broker, queue_name
from cohortq_workers.settings import FRUGAL, Settings

logger = logging.getLogger("cohortq")


class _Pulse:
    """Tells the database that this worker lives, whenever Celery has told the broker so."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._due = 0.0

    def beat(self, **_: Any) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + presence.EVERY_SECONDS
            try:
                presence.announce(self._database, "worker")
            except ServiceError as error:
                logger.warning("%s", error)
            self._database.close()  # this process forks, and a connection must not cross a fork

    def stop(self, **_: Any) -> None:
        self._due = float("inf")
        with suppress(ServiceError):
            presence.withdraw(self._database, "worker")


def run_worker(settings: Settings, processes: int, log_level: str, starting: Callable[[], None]) -> None:
    broker = Broker(settings.require_broker())
    database = connect(settings.database_url())
    database.close()
    broker.ping()
    os.environ.update(FRUGAL)
    from cohortq_workers.runner import ChunkFailed, Runner  # after that, which BLAS reads as it loads

    ledger = Ledger(database, settings.lease_seconds)
    runner = Runner(ledger, settings.chunk_seconds, own_process=True)

    def run_chunk(chunk: int) -> str:
        if (claim := ledger.claim(chunk, presence.process_name("celery"))) is None:
            return "not needed"
        return "stored" if runner.run(claim) else "stopped"

    broker.app.task(name=TASK, throws=(ChunkFailed, ServiceError))(run_chunk)
    pulse = _Pulse(database)
    signals.heartbeat_sent.connect(pulse.beat)
    signals.worker_shutdown.connect(pulse.stop)
    options = {
        "concurrency": processes,
        "queues": queue_name(code_version()),
        "hostname": presence.process_name("worker"),
        "loglevel": log_level,
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    gc.freeze()  # what was imported stays shared with the children
    gc.set_threshold(700)  # Python's own. The command line raised it, which suits a short life only
    starting()
    broker.app.set_default()
    broker.app.worker_main(["--quiet", "worker", "--without-gossip", "--without-mingle", *flags])
