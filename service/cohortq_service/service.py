"""What can be done with studies. The command line and the Python client are two faces of this."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from traceback import clear_frames
from typing import TYPE_CHECKING, Any

from cohortq.errors import InputError, ServiceError, StudyFailed, shown
from cohortq.version import code_version
from cohortq_db import management, presence, schema, studies
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.studies import Progress
from cohortq_workers.pool import Pool
from cohortq_workers.settings import Settings, usable_cores

if TYPE_CHECKING:
    from cohortq.study.preparation import Study
    from cohortq.study.replay import Replay
    from cohortq_service.findings import Findings
    from cohortq_service.report.page import Report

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

    def run(
        self, study: int, workers: int | None, report: Callable[[Status], None], pool: Pool | None = None
    ) -> Progress:
        """`pool` is one that was started ahead."""

        def relay(progress: Progress) -> None:
            report(Status(progress, *studies.pace(self.database, progress), None))

        _require_whole("workers", workers, 1)
        if (version := self.find(study).code_version) != code_version():
            raise InputError(
                f"study {study} needs code version {version}. Run its spec again, as a new study."
            )
        with closing(pool or Pool(self.settings)) as running_pool:
            try:
                return running_pool.run(self.ledger, study, workers or usable_cores(), relay)
            except (KeyboardInterrupt, SystemExit) as stop:
                # It may have come just as a transaction was to end. The workers need its lock to hand back.
                clear_frames(stop.__traceback__)
                raise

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
        study = self.find(study).id
        began = time.monotonic()
        while True:
            report(status := self.database.patiently(lambda: self.status(study)))
            if not status.progress.active:
                return status.progress
            if timeout is not None and time.monotonic() - began > timeout:
                why = "It goes on." if status.stalled is None else f"It waits, because {status.stalled}"
                raise TimeoutError(f"study {study} did not end within {shown(timeout)} seconds. {why}")
            time.sleep(_POLL_SECONDS)

    def cancel(self, study: Progress) -> bool:
        return management.cancel(self.database, study.id)

    def resume(self, study: Progress) -> bool:
        return management.resume(self.database, study.id)

    def extend(self, study: Progress, replicates: int) -> None:
        _require_whole("replicates", replicates, 1)
        self.database.patiently(
            lambda: management.extend(self.database, study.id, replicates)
        )  # it may meet a deadlock

    def delete(self, study: Progress) -> None:
        self.database.patiently(lambda: management.remove(self.database, study.id))

    def provenance(self, study: Progress) -> dict[str, Any]:
        return studies.provenance(self.database, study.id)

    def replay(
        self, study: Progress, replicate: int, scenario: str | None, warn: Callable[[str], None]
    ) -> "Replay":
        from cohortq.study.replay import Replay
        from cohortq_db.datasets import load_dataset

        if study.code_version != code_version():
            warn(
                f"study {study.id} was computed by code version {study.code_version}, so this replay may differ."
            )
        spec, dataset = studies.definition(self.database, study.id)
        return Replay(
            spec, None if dataset is None else load_dataset(self.database, dataset), replicate, scenario
        )

    def report(self, study: Progress) -> "Report":
        from cohortq_db.datasets import value_labels
        from cohortq_service.report.page import Report

        provenance = self.provenance(study)
        labels = value_labels(self.database, provenance["data_hash"]) if provenance["data_hash"] else {}
        return Report(self.findings(study.id), provenance, labels)

    def findings(self, study: int | str) -> "Findings":
        from cohortq_service.findings import Findings

        return Findings(self.database, self.find(study))


def raise_if_failed(progress: Progress) -> None:
    if progress.state == "failed":
        raise StudyFailed(f"study {progress.id} ({progress.name}) failed: {progress.error}")
    if progress.state == "cancelled":
        raise StudyFailed(
            f"study {progress.id} ({progress.name}) was cancelled. `cohortq resume {progress.id}` goes on with it."
        )


def _require_whole(name: str, value: int | None, least: int) -> None:
    if value is not None and (not isinstance(value, int) or not least <= value <= 10**9):
        raise InputError(f"{name} must be a whole number from {least:,} to 1,000,000,000, not {value!r}.")
