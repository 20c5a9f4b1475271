"""A process of the local pool: python -m cohortq_workers.local_worker NAME.

Its standard input gives the study's id and whether its plan is shared, and is then a lifeline. When that closes,
because the parent stopped it or died, it hands back its chunk and exits.
"""

import gc
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import NoReturn

from cohortq.errors import CohortqError
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.studies import find
from cohortq_workers.settings import CANNOT_STORE, Settings

_IDLE_SECONDS = 0.05


class LocalWorker:
    def __init__(self, name: str) -> None:
        self._name = name
        self._study = SimpleQueue[list[int]]()
        self._hand_back: Callable[[], None] = lambda: None
        self._claiming = threading.Lock()

    def _leave_with_parent(self) -> NoReturn:
        try:
            while line := os.read(0, 32):
                self._study.put(list(map(int, line.split())))
            self._claiming.acquire(timeout=2)
            self._hand_back()
        finally:
            os._exit(0)  # the main thread may be deep in a kernel

    def work(self) -> NoReturn:
        threading.Thread(target=self._leave_with_parent, daemon=True).start()
        gc.disable()  # importing makes many objects and no garbage
        from cohortq.study.plans import warm_up
        from cohortq_workers.plans import require_same_code
        from cohortq_workers.runner import ChunkFailed, Runner

        warm_up(while_=self._study.empty)
        gc.freeze()
        gc.enable()

        study, is_shared = self._study.get()
        settings = Settings.load()
        database = Database(settings.database_url(), settings.silence_seconds)
        ledger = Ledger(database, settings.lease_seconds)
        require_same_code(database.patiently(partial(find, database, study)).code_version)
        runner = Runner(ledger, settings.chunk_seconds, own_process=True, shares_plans=bool(is_shared))
        pause = _IDLE_SECONDS
        while True:
            with self._claiming:
                if claim := database.patiently(partial(ledger.claim_next, study, self._name)):
                    self._hand_back = partial(ledger.release, claim)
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
        LocalWorker(sys.argv[1]).work()
    except CohortqError as error:  # for the parent to report
        print(error, file=parent, flush=True)
        os._exit(CANNOT_STORE)
