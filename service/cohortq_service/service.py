"""What can be done with studies. The command line and the Python client are two faces of this."""

import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cohortq.errors import InputError, ServiceError, StudyFailed, shown, suggest
from cohortq.results import KEYS
from cohortq_db import presence, results, schema, studies
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.studies import Progress
from cohortq_workers.settings import Settings, usable_cores

if TYPE_CHECKING:
    import pandas as pd

    from cohortq.study import Study

_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Status:
    progress: Progress
    running: int  # chunks
    seconds_left: float | None
    stalled: str | None  # why nothing is happening


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @cached_property
    def database(self) -> Database:
        return schema.connect(self.settings.database_url())

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.database, self.settings.lease_seconds)

    def close(self) -> None:
        if "database" in self.__dict__:
            self.database.close()

    def upgrade(self) -> str:
        with closing(Database(self.settings.database_url())) as database:
            before = schema.upgrade(database)
        done = {None: "was set up with", schema.HEAD: "already has"}.get(before, f"went from {before} to")
        return f"The database {database.name} {done} schema {schema.HEAD}."

    def store(self, study: "Study", priority: int | None = None, chunk_size: int | None = None) -> int:
        from cohortq_db.submission import store_study

        _require_whole("chunk_size", chunk_size, 1)
        _require_whole("priority", priority, -(10**9))
        return store_study(self.database, study, priority, chunk_size)

    def queue(self) -> None:
        """Send the first chunks now, and find out whether the broker is there. The reconciler does the rest."""
        if (url := self.settings.broker_url()) is None:
            return
        from cohortq_workers.broker import Broker
        from cohortq_workers.reconciler import reconcile

        with closing(Broker(url)) as broker:
            try:
                broker.ping()
                reconcile(self.ledger, broker)
            except ServiceError as error:
                raise ServiceError(
                    f"{error} What was submitted is stored, and will start by itself."
                ) from None

    def run(self, study: int, workers: int | None, report: Callable[[Status], None]) -> Progress:
        from cohortq_workers.pool import run_locally

        def relay(progress: Progress) -> None:
            report(Status(progress, *studies.pace(self.database, progress), None))

        _require_whole("workers", workers, 1)
        return run_locally(self.settings, self.ledger, study, workers or usable_cores(), relay)

    def find(self, study: int | str) -> Progress:
        return studies.find(self.database, study)

    def status(self, study: int | str) -> Status:
        progress = self.find(study)
        running, seconds_left = studies.pace(self.database, progress)
        return Status(progress, running, seconds_left, self._stalled(progress) if not running else None)

    def _stalled(self, progress: Progress) -> str | None:
        if not progress.active:
            return None
        if not presence.alive(self.database, "worker"):
            return "no worker is alive. Start `cohortq up` or `cohortq worker`, or use `cohortq run`."
        if not presence.alive(self.database, "worker", code_version=progress.code_version):
            return (
                f"no worker has this study's code version, {progress.code_version}. "
                "Submit it from the same installation as the workers'."
            )
        if not presence.alive(self.database, "reconciler"):
            return "no reconciler is alive. Start `cohortq reconciler`."
        return None

    def wait(
        self, study: int | str, report: Callable[[Status], None], timeout: float | None = None
    ) -> Progress:
        study, began = self.find(study).id, time.monotonic()
        while True:
            report(status := self.status(study))
            if not status.progress.active:
                return status.progress
            if timeout is not None and time.monotonic() - began > timeout:
                why = "It goes on." if status.stalled is None else f"It waits, because {status.stalled}"
                raise TimeoutError(f"study {study} did not end within {shown(timeout)} seconds. {why}")
            time.sleep(_POLL_SECONDS)

    def summarised(self, study: int | str) -> Progress:
        """A study whose results exist, though some of its analyses may have failed."""
        progress = self.find(study)
        if not progress.summarised:
            raise_if_failed(progress)
            raise InputError(
                f"study {progress.id} is still {progress.state} ({progress.chunks_done} of {progress.chunks} chunks "
                f"done). Wait for it with `cohortq watch {progress.id}`."
            )
        return progress

    def results(self, study: Progress, wanted: Mapping[str, Any]) -> "pd.DataFrame":
        from cohortq.frames import result_frame

        self._check_filters(study, wanted)
        simulation = study.kind == "simulation"
        return result_frame(results.result_rows(self.database, study.id, simulation, wanted), simulation)

    def replicates(self, study: Progress, wanted: Mapping[str, Any]) -> "pd.DataFrame":
        from cohortq.frames import replicate_frame

        self._check_filters(study, wanted)
        return replicate_frame(
            results.batches(self.database, study.id, wanted.get("scenario"), reference=False), wanted
        )

    def coefficients(self, study: Progress, wanted: Mapping[str, Any]) -> "pd.DataFrame":
        import pandas as pd

        if extra := wanted.keys() - {"analysis", "term"}:
            raise InputError(f"coefficients have no '{min(extra)}'. Filter them by analysis or term.")
        self._check_filters(study, {key: value for key, value in wanted.items() if key == "analysis"})
        frame = pd.DataFrame(
            results.coefficient_rows(self.database, study.id, wanted), columns=results.COEFFICIENT_COLUMNS
        )
        return frame.astype({"estimate": float, "se": float})

    def _check_filters(self, study: Progress, wanted: Mapping[str, Any]) -> None:
        """A misspelt filter must not pass for an empty result."""
        for key, value in wanted.items():
            if key not in KEYS:
                raise InputError(f"results have no key '{key}'. {suggest(key, KEYS)}")
            known = [
                found for found in results.key_values(self.database, study.id, key) if found not in (None, "")
            ]
            if value not in (*known, "") or (key == "time" and value == ""):
                ends = (
                    f"Its times run from {shown(min(known))} to {shown(max(known))}."
                    if key == "time" and known
                    else ""
                )
                raise InputError(
                    f"study {study.id} has no {key} '{value}'. {ends or suggest(str(value), sorted(known))}"
                )


def raise_if_failed(progress: Progress) -> None:
    if progress.state == "failed":
        raise StudyFailed(f"study {progress.id} ({progress.name}) failed: {progress.error}")


def _require_whole(name: str, value: int | None, least: int) -> None:
    if value is not None and (not isinstance(value, int) or not least <= value <= 10**9):
        raise InputError(f"{name} must be a whole number from {least:,} to 1,000,000,000, not {value!r}.")
