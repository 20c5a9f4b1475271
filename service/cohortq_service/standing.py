"""How studies stand: their pace, and why they wait."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

from cohortq.version import code_version
from cohortq_db import presence, studies
from cohortq_db.database import Database
from cohortq_db.studies import Progress


@dataclass(frozen=True)
class Status:
    progress: Progress
    running: int  # chunks
    seconds_left: float | None
    stalled: str | None  # why nothing will happen until somebody acts
    ahead: tuple[int, ...] = ()  # the studies that have the workers, while this one has none

    @property
    def waits_for(self) -> str | None:
        if self.stalled or not self.ahead:
            return self.stalled
        return f"the workers are busy with study {', '.join(map(str, self.ahead))}."


def statuses(database: Database, of_studies: Sequence[Progress], *, on_workers: bool = True) -> list[Status]:
    """A study that is run here, and not `on_workers`, waits for nobody."""
    running = studies.running_chunks(database)
    obstacle = cache(partial(_obstacle, database))

    def status(study: Progress) -> Status:
        chunks = running.get(study.id, 0)
        if chunks or not study.active or not on_workers:
            return Status(study, chunks, studies.seconds_left(database, study, chunks), None)
        return Status(study, 0, None, obstacle(study.code_version), tuple(sorted(running)))

    return list(map(status, of_studies))


def _obstacle(database: Database, version: str) -> str | None:
    if not presence.alive(database, "worker"):
        if version != code_version():
            return f"no worker is alive, and it needs one of code version {version}. Or use `cohortq rerun`."
        return "no worker is alive. Start `cohortq up` or `cohortq worker`, or use `cohortq run`."
    if not presence.alive(database, "worker", code_version=version):
        return (
            f"no worker has this study's code version, {version}. "
            "Submit it, or `cohortq rerun` it, from the same installation as the workers'."
        )
    if not presence.alive(database, "reconciler"):
        return "no reconciler is alive. Start `cohortq reconciler`."
    return presence.latest_trouble(database)
