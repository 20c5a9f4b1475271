"""A process of the local pool: python -m cohortq_workers.local_worker STUDY NAME.

Its standard input is a lifeline. When that closes, because the parent stopped it or died, it hands back its
chunk and exits.
"""

import gc
import os
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from typing import NoReturn

from cohortq.errors import ServiceError
from cohortq_db.database import Database
from cohortq_db.ledger import Claim, Ledger
from cohortq_workers.settings import CANNOT_STORE, Settings

_IDLE_SECONDS = 0.05


class LocalWorker:
    def __init__(self, study: int, name: str) -> None:
        settings = Settings.load()
        self._ledger = Ledger(Database(settings.database_url()), settings.lease_seconds)
        self._study, self._name, self._limit = study, name, settings.chunk_seconds
        self._claim: Claim | None = None
        self._claiming = threading.Lock()

    def _leave_with_parent(self) -> NoReturn:
        os.read(0, 1)
        try:
            self._claiming.acquire(timeout=2)
            if self._claim is not None:
                self._ledger.release(self._claim)
        finally:
            os._exit(0)  # the main thread may be deep in a kernel

    def work(self) -> NoReturn:
        threading.Thread(target=self._leave_with_parent, daemon=True).start()
        gc.disable()  # importing makes many objects and no garbage
        from cohortq_workers.runner import ChunkFailed, Runner

        gc.freeze()
        gc.enable()

        runner, pause = Runner(self._ledger, self._limit, own_process=True), _IDLE_SECONDS
        take = partial(self._ledger.claim_next, self._study, self._name)
        while True:
            with self._claiming:
                self._claim = claim = self._ledger.database.patiently(take)
            if claim is not None:
                with suppress(ChunkFailed):  # the ledger has the reason
                    runner.run(claim)
                pause = _IDLE_SECONDS
                continue
            time.sleep(pause)
            pause = min(1.5 * pause, 1.0)


if __name__ == "__main__":
    parent = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what an extension prints must not fill the pipe
    try:
        LocalWorker(int(sys.argv[1]), sys.argv[2]).work()
    except ServiceError as error:  # for the parent to report
        print(error, file=parent, flush=True)
        os._exit(CANNOT_STORE)
