"""The local process pool of `cohortq run`: the same ledger as under Celery, and no broker.

The workers are new interpreters, not forks, so a script or a notebook needs no `__main__` guard.
"""

import secrets
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

from cohortq.errors import ServiceError
from cohortq_db.ledger import MAX_ATTEMPTS, Ledger
from cohortq_db.studies import Progress, find
from cohortq_workers.settings import CANNOT_STORE, STOPPED_ON_PURPOSE, Settings

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 10.0


def run_locally(
    settings: Settings, ledger: Ledger, study: int, workers: int, report: Callable[[Progress], None]
) -> Progress:
    """Work on a study until it ends. No process is left behind, however this returns."""
    pool: dict[str, subprocess.Popen[bytes]] = {}
    idle_deaths, patiently = 0, ledger.database.patiently
    try:
        while (progress := patiently(lambda: find(ledger.database, study))).active:
            patiently(partial(report, progress))
            patiently(ledger.expire_leases)
            for name in [name for name, process in pool.items() if process.poll() is not None]:
                dead = pool[name]
                if dead.returncode == CANNOT_STORE and dead.stdout is not None:
                    raise ServiceError(f"{dead.stdout.read().decode().strip()} Finished chunks are kept.")
                _stop([pool.pop(name)])
                reason = f"its process ended with status {dead.returncode}, perhaps for want of memory."
                abandoned = patiently(partial(ledger.abandon, name, reason))
                idle_deaths += not abandoned and dead.returncode > 0 and dead.returncode != STOPPED_ON_PURPOSE
            if idle_deaths > MAX_ATTEMPTS * workers:
                raise ServiceError(
                    "worker processes keep ending before they take a chunk. Reinstall cohortq."
                )
            while len(pool) < min(workers, max(1, progress.chunks - progress.chunks_done - 1)):
                name = f"local-{secrets.token_hex(6)}"
                pool[name] = _start(settings, study, name)
            time.sleep(_POLL_SECONDS)
    finally:
        _stop(list(pool.values()))
    report(progress)
    return progress


def _start(settings: Settings, study: int, name: str) -> subprocess.Popen[bytes]:
    # -P: a module in the user's folder must not shadow ours. A new session: Ctrl-C is the parent's to handle.
    command = [sys.executable, "-P", "-m", "cohortq_workers.local_worker", str(study), name]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=settings.environment(),
        start_new_session=True,
    )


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
