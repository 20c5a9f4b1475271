"""What can be done with studies. The command line and the Python client are two faces of this."""

import time
from collections.abc import Callable, Mapping, Sequence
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
            stalled = self.status(progress.id).stalled
            advice = (
                f"It waits, because {stalled}"
                if stalled
                else f"Wait for it with `cohortq watch {progress.id}`."
            )
            raise InputError(
                f"study {progress.id} is unfinished ({progress.chunks_done} of {progress.chunks} chunks done). {advice}"
            )
        return progress

    def results(self, study: Progress, filters: Mapping[str, Any]) -> "pd.DataFrame":
        from cohortq.frames import result_frame

        simulation, wanted = study.kind == "simulation", self._checked(study, filters, KEYS)
        return result_frame(results.result_rows(self.database, study.id, simulation, wanted), simulation)

    def replicates(self, study: Progress, filters: Mapping[str, Any]) -> "pd.DataFrame":
        from cohortq.frames import replicate_frame

        if not study.replicates:
            raise InputError(
                f"study {study.id} has no replicates. Set bootstrap.replicates, and run it again."
            )
        wanted = self._checked(study, filters, KEYS)
        return replicate_frame(
            results.batches(self.database, study.id, wanted.get("scenario"), ["replicates"]), wanted
        )

    def simulated(self, study: Progress, filters: Mapping[str, Any]) -> "pd.DataFrame":
        from cohortq.frames import simulated_frame

        wanted = self._checked(study, filters, ("analysis", "strategy"))
        return simulated_frame(results.batches(self.database, study.id, None, ["reference"]), wanted)

    def coefficients(self, study: Progress, filters: Mapping[str, Any]) -> "pd.DataFrame":
        import pandas as pd

        rows = results.coefficient_rows(self.database, study.id, {})
        wanted = self._checked(study, filters, ("analysis", "term"), {"term": [row["term"] for row in rows]})
        rows = [row for row in rows if all(row[key] in values for key, values in wanted.items())]
        return pd.DataFrame(rows, columns=results.COEFFICIENT_COLUMNS).astype(
            {"estimate": float, "se": float}
        )

    def _checked(
        self,
        study: Progress,
        filters: Mapping[str, Any],
        keys: Sequence[str],
        known: Mapping[str, list[Any]] | None = None,
    ) -> dict[str, list[Any]]:
        """Each filter as a list of values. A misspelt one must not pass for an empty result."""
        wanted = {
            key: list(value) if isinstance(value, list | tuple | set) else [value]
            for key, value in filters.items()
        }
        for key, values in wanted.items():
            if key not in keys:
                raise InputError(f"this table cannot be filtered by '{key}'. {suggest(key, keys)}")
            found = (known or {}).get(key) or results.key_values(self.database, study.id, key)
            choices = sorted({value for value in found if value not in (None, "")})
            for value in (value for value in values if value is None or value not in found):
                hint = suggest(str(value), map(str, choices))
                if key == "time" and choices:
                    hint = f"Its times are numbers from {shown(choices[0])} to {shown(choices[-1])}."
                raise InputError(f"study {study.id} has no {key} {value!r}. {hint}")
        return wanted


def raise_if_failed(progress: Progress) -> None:
    if progress.state == "failed":
        raise StudyFailed(f"study {progress.id} ({progress.name}) failed: {progress.error}")


def _require_whole(name: str, value: int | None, least: int) -> None:
    if value is not None and (not isinstance(value, int) or not least <= value <= 10**9):
        raise InputError(f"{name} must be a whole number from {least:,} to 1,000,000,000, not {value!r}.")
