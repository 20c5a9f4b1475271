"""A Celery worker: the parent of the processes that run chunks."""

import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import billiard
from celery import signals

from cohortq.errors import InputError, ServiceError
from cohortq.version import code_version
from cohortq_db import presence
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_workers.broker import Broker, forget_celery_variables, queue_name
from cohortq_workers.home import CLUSTER, Cluster, recorded_cluster
from cohortq_workers.settings import Settings

logger = logging.getLogger("cohortq")

_TASKS = "cohortq_workers.task"
_POLL_SECONDS = 1.0
_LEAVING_SECONDS = 8.0
_PULSE_SILENCE_SECONDS = 10.0  # the pulse holds up the worker's event loop while it waits


class _Pulse:
    """Tells the database that this worker lives, whenever Celery has told the broker so."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._due = 0.0

    def beat(self, **_: Any) -> None:
        if time.monotonic() >= self._due:
            try:
                presence.announce(self._database, "worker")
            except ServiceError as error:
                logger.warning("%s", error)
            self._database.close()  # this process forks, and a connection must not cross a fork
            self._due = time.monotonic() + presence.EVERY_SECONDS

    def stop(self, **_: Any) -> None:
        self._due = float("inf")
        with suppress(ServiceError):
            presence.withdraw(self._database, "worker")


class _Leaving:
    """Once the worker is told to stop, its chunks go back to the ledger, with no attempt counted.

    The parent does this, because a SIGTERM to a whole job may end its processes in the middle of anything.
    A process that lives on finds its claim gone, and stops. It may take one more chunk first, hence the loop.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._thread = threading.Thread(target=self._keep_handing_back, daemon=True)

    def begin(self, **_: Any) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def hand_back(self, **_: Any) -> None:
        with suppress(ServiceError):  # their leases will run out
            self._ledger.hand_back(presence.ending_of_children())

    def _keep_handing_back(self) -> None:
        """Celery would wait for ever on a process that is itself waiting for a server which has gone."""
        deadline = time.monotonic() + _LEAVING_SECONDS
        while time.monotonic() < deadline:
            self.hand_back()
            time.sleep(_POLL_SECONDS)
        for child in billiard.active_children():
            with suppress(ProcessLookupError):
                os.kill(child.pid, signal.SIGKILL)
        os._exit(0)


def _stop_with_cluster(home: Path, cluster: Cluster) -> None:
    """Its successor has other passwords, so a worker that stayed would hold its node for nothing."""
    while (home / CLUSTER).exists() and recorded_cluster(home) in (cluster, None):
        time.sleep(_POLL_SECONDS)
    logger.warning("`cohortq up --cluster` has ended, so this worker stops")
    os.kill(os.getpid(), signal.SIGTERM)


def _start_method() -> str:
    """macOS's libraries do not survive a fork."""
    method = os.environ.get("COHORTQ_START_METHOD") or ("spawn" if sys.platform == "darwin" else "fork")
    if method not in ("fork", "spawn"):
        raise InputError(f"COHORTQ_START_METHOD is '{method}'. Set it to fork or spawn.")
    return method


def run_worker(settings: Settings, processes: int, log_level: str, starting: Callable[[], None]) -> None:
    forget_celery_variables()
    cluster = settings.cluster()
    settings = replace(settings, broker=settings.require_broker(), database=settings.database_url())
    broker = Broker(settings.require_broker(), settings.silence_seconds)
    broker.app.conf.update(include=[_TASKS], worker_pool_start_method=_start_method())
    with closing(settings.connect()) as database:
        Ledger(database, settings.lease_seconds).check_rights()
    broker.ping()
    os.environ.update(settings.environment())  # for the processes, and for BLAS, which reads it as it loads
    import_module(_TASKS)

    def impatient_database() -> Database:
        return Database(settings.database_url(), min(settings.silence_seconds, _PULSE_SILENCE_SECONDS))

    pulse = _Pulse(impatient_database())
    leaving = _Leaving(Ledger(impatient_database(), settings.lease_seconds))
    signals.heartbeat_sent.connect(pulse.beat)
    signals.worker_shutting_down.connect(leaving.begin)
    signals.worker_shutdown.connect(leaving.hand_back)
    signals.worker_shutdown.connect(pulse.stop)
    if cluster is not None:
        threading.Thread(target=_stop_with_cluster, args=(settings.home, cluster), daemon=True).start()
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
