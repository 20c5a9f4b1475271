"""The local process pool of `cohortq run`: the same ledger as under Celery, and no broker.

The workers are new interpreters, not forks, so a script or a notebook needs no `__main__` guard.
"""

from __future__ import annotations

import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from cohortq.errors import ServiceError
from cohortq_workers.resources import give_back_memory
from cohortq_workers.settings import CANNOT_STORE, STOPPED_ON_PURPOSE, Settings

if TYPE_CHECKING:
    from cohortq.study.plans.base import Plan
    from cohortq_db.database import Database
    from cohortq_db.ledger import Ledger
    from cohortq_db.studies import Progress
    from cohortq_workers.sharing import Host

_POLL_SECONDS = 0.1
_ALONE_SECONDS = 1.5  # a study that one worker ends in this time would only wait for the others to start
_GRACE_SECONDS = 10.0
_SIGNAL_SECONDS = 1.0


class Pool:
    """For one study. The first worker starts at once, and loads its libraries while the study is prepared."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.ending = f"-of-{secrets.token_hex(6)}"  # of its workers' names
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._host: Host | None = None
        self._start()

    def hand_over(self, database: Database, study: int, plan: Plan) -> None:
        """A large study's workers then start from `plan`, of which the caller must let go."""
        from cohortq_workers.plans import hand_over

        self._host = hand_over(database, study, plan)

    def run(self, ledger: Ledger, study: int, workers: int, report: Callable[[Progress], None]) -> Progress:
        """Work on the study until it ends."""
        # Imported here, because the first worker must not wait for SQLAlchemy to load.
        from cohortq_db.ledger import MAX_ATTEMPTS
        from cohortq_db.studies import find

        if self._host is not None:
            give_back_memory()  # of the plan that was handed over
        idle_deaths = 0
        patiently = ledger.database.patiently
        began = time.monotonic()
        is_shared = workers > 1 or self._host is not None
        for process in self._processes.values():
            _assign(process, study, is_shared)
        while (progress := patiently(lambda: find(ledger.database, study))).active:
            patiently(partial(report, progress))
            patiently(ledger.expire_leases)
            idle_deaths += self._bury(ledger)
            if idle_deaths > MAX_ATTEMPTS * workers:
                raise ServiceError(
                    "worker processes keep ending before they take a chunk. Reinstall cohortq."
                )
            early = time.monotonic() - began < _ALONE_SECONDS
            while len(self._processes) < (
                1 if early else min(workers, max(1, progress.chunks - progress.chunks_done - 1))
            ):
                _assign(self._start(), study, is_shared)
            time.sleep(_POLL_SECONDS / 4 if early else _POLL_SECONDS)
        report(progress)
        return progress

    def close(self) -> None:
        """No process is left behind."""
        _stop(list(self._processes.values()))
        self._processes.clear()
        if self._host is not None:
            self._host.close()

    def _bury(self, ledger: Ledger) -> int:
        """End the attempts of workers that have died. Gives the number that failed while they held no chunk."""
        idle = 0
        for name, dead in list(self._processes.items()):
            if (status := dead.poll()) is None:
                continue
            if status == CANNOT_STORE and dead.stdout is not None:
                raise ServiceError(f"{dead.stdout.read().decode().strip()} Finished chunks are kept.")
            if status == -signal.SIGTERM:  # if the whole job was sent it, ours comes now, and nothing failed
                time.sleep(_SIGNAL_SECONDS)
            _stop([self._processes.pop(name)])
            reason = f"its process ended with status {status}, perhaps for want of memory."
            abandoned = ledger.database.patiently(partial(ledger.abandon, name, reason))
            idle += not abandoned and status > 0 and status != STOPPED_ON_PURPOSE
        return idle

    def _start(self) -> subprocess.Popen[bytes]:
        # -P: a module in the user's folder must not shadow ours. A new session: Ctrl-C is the parent's to handle.
        name = f"local-{secrets.token_hex(3)}{self.ending}"
        self._processes[name] = subprocess.Popen(
            [sys.executable, "-P", "-m", "cohortq_workers.local_worker", name],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=self._settings.environment(),
            start_new_session=True,
        )
        return self._processes[name]


def _assign(process: subprocess.Popen[bytes], study: int, is_shared: bool) -> None:
    assert process.stdin is not None
    with suppress(OSError):  # it has died, which the pool will see
        process.stdin.write(b"%d %d\n" % (study, is_shared))


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        assert process.stdin is not None
        process.stdin.close()
    for process in processes:
        try:
            process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        if process.stdout is not None:
            process.stdout.close()
