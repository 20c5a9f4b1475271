"""A process of the local pool: python -m cohortq_workers.local_worker STUDY NAME.

Its standard input is a lifeline. When that closes, because the parent stopped it or died, it hands back its
chunk and exits.
"""

import os
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

from cohortq.errors import ServiceError
from cohortq_db.database import Database
from cohortq_db.ledger import Claim, Ledger
from cohortq_workers.settings import Settings

_IDLE_SECONDS = 0.05


class LocalWorker:
    def __init__(self, study: int, name: str) -> None:
        settings = Settings.load()
        self._ledger = Ledger(Database(settings.database_url()), settings.lease_seconds)
        self._study, self._name = study, name
        self._claim: Claim | None = None
        self._claiming = threading.Lock()

    def _leave_with_parent(self) -> NoReturn:
        os.read(0, 1)
        try:
            self._claiming.acquire()
            if self._claim is not None:
                self._ledger.release(self._claim)
        finally:
            os._exit(0)  # the main thread may be deep in a kernel

    def work(self) -> NoReturn:
        threading.Thread(target=self._leave_with_parent, daemon=True).start()
        from cohortq_workers.runner import ChunkFailed, Runner

        runner, pause = Runner(self._ledger), _IDLE_SECONDS
        while True:
            # The ledger has the reason of a failed chunk, and the parent reports a database that is down.
            with suppress(ChunkFailed, ServiceError):
                with self._claiming:
                    self._claim = claim = self._ledger.claim_next(self._study, self._name)
                if claim is not None:
                    runner.run(claim)
                    pause = _IDLE_SECONDS
                    continue
            time.sleep(pause)
            pause = min(1.5 * pause, 1.0)


if __name__ == "__main__":
    LocalWorker(int(sys.argv[1]), sys.argv[2]).work()
