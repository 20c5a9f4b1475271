"""What can be done with studies. The command line and the Python client are two faces of this."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from traceback import clear_frames
from typing import TYPE_CHECKING, Any

from cohortq.common.notes import Note, warning
from cohortq.common.stops import STOPS
from cohortq.errors import InputError, ServiceError, StudyFailed, shown
from cohortq.spec.coercion import whole
from cohortq.version import code_version
from cohortq_db import management, presence, schema, studies
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.studies import Progress
from cohortq_service.folders import write_folder
from cohortq_service.standing import Status, statuses
from cohortq_workers.pool import Pool
from cohortq_workers.resources import Need, Room, give_back_memory, room
from cohortq_workers.settings import Settings

if TYPE_CHECKING:
    from cohortq.readers.table import Table
    from cohortq.spec.schema import Spec
    from cohortq.study.preparation import Study
    from cohortq.study.replay import Replay
    from cohortq_service.findings import Findings
    from cohortq_service.report.contents import Report

_POLL_SECONDS = 0.25
_SECONDS_A_STUDY = 0.02  # watching many must not keep the database busy


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._needs: dict[int, Need] = {}  # of the studies that it has stored

    @cached_property
    def database(self) -> Database:
        return self.settings.connect()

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

        chunk_size = _whole("chunk_size", chunk_size, 1)
        priority = _whole("priority", priority, -(10**9))
        stored = store_study(self.database, study, priority, chunk_size, self.settings.user)
        self._needs[stored] = _need(study.spec, study.plan.rows)
        return stored

    def store_for(self, pool: Pool, study: "Study", chunk_size: int | None = None) -> int:
        """For `run` to go on with. The caller must let go of `study`, whose memory the workers may need."""
        stored = self.store(study, chunk_size=chunk_size)
        pool.hand_over(self.database, stored, study.plan)
        return stored

    def room_for(self, study: int) -> Room:
        """How many workers this machine can give it."""
        from cohortq_db.datasets import row_count

        if study not in self._needs:
            spec, dataset = studies.definition(self.database, study)
            self._needs[study] = _need(spec, 0 if dataset is None else row_count(self.database, dataset))
        give_back_memory()  # the workers may need what the study had here
        return room(self._needs[study])

    def queue(self) -> None:
        """Send the first chunks now, and find out whether the broker is there. The reconciler does the rest."""
        if (url := self.settings.broker_url()) is None:
            return
        from cohortq_workers.broker import Broker
        from cohortq_workers.reconciler import reconcile

        with closing(Broker(url, self.settings.silence_seconds)) as broker:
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
            report(statuses(self.database, [progress], on_workers=False)[0])

        workers = _whole("workers", workers, 1)
        if (version := self.find(study).code_version) != code_version():
            raise InputError(
                f"study {study} needs code version {version}. `cohortq rerun {study} --here` computes it anew."
            )
        workers = workers or self.room_for(study).processes
        with closing(pool or Pool(self.settings)) as running_pool:
            try:
                return running_pool.run(self.ledger, study, workers, relay)
            except STOPS as stop:
                # It may have come just as a transaction was to end. The workers need its lock to hand back.
                clear_frames(stop.__traceback__)
                running_pool.close()
                with suppress(ServiceError):  # for workers that the same signal has ended
                    self.ledger.hand_back(running_pool.ending)
                raise

    def find(self, study: int | str) -> Progress:
        return studies.find(self.database, whole(study), self.settings.user)

    def find_to_change(self, study: int | str) -> Progress:
        """A name is enough only for a study that nobody else has submitted."""
        progress = self.find(study)
        others = [
            name for name in studies.submitters(self.database, progress.id) if name != self.settings.user
        ]
        if others and not studies.is_id(whole(study)):
            also = "also " * (progress.owner == self.settings.user)
            raise InputError(
                f"'{study}' is study {progress.id}, which was {also}submitted by {' and '.join(others)}. "
                f"If you mean to change it, give its id, {progress.id}, in place of its name."
            )
        return progress

    def status(self, study: int | str) -> Status:
        return statuses(self.database, [self.find(study)])[0]

    def wait(
        self, ids: Sequence[int], report: Callable[[Status], None], timeout: float | None = None
    ) -> list[Progress]:
        """Until all have ended."""
        latest: dict[int, Progress] = {}
        unfinished = list(ids)
        began = time.monotonic()
        while True:
            standing = self.database.patiently(
                lambda: statuses(self.database, list(map(self.find, unfinished)))
            )
            for status in standing:
                report(status)
                latest[status.progress.id] = status.progress
            active = [status for status in standing if status.progress.active]
            if not active:
                return list(latest.values())
            unfinished[:] = [status.progress.id for status in active]
            if timeout is not None and time.monotonic() - began > timeout:
                why = f"It waits, because {active[0].stalled}" if active[0].stalled else "It goes on."
                raise TimeoutError(
                    f"study {unfinished[0]} did not end within {shown(timeout)} seconds. {why}"
                )
            time.sleep(max(_POLL_SECONDS, len(unfinished) * _SECONDS_A_STUDY))

    def cancel(self, study: Progress) -> bool:
        return management.cancel(self.database, study.id)

    def resume(self, study: Progress) -> bool:
        version = study.code_version
        can_run = version == code_version() or presence.alive(self.database, "worker", code_version=version)
        if not (can_run or study.summarised):
            raise InputError(
                f"study {study.id} needs code version {version}, which no worker has. Start one that has, "
                f"or compute it anew with `cohortq rerun {study.id}`."
            )
        return management.resume(self.database, study.id)

    def extend(self, study: Progress, replicates: int) -> None:
        replicates = _whole("replicates", replicates, 1) or 0
        self.database.patiently(
            lambda: management.extend(self.database, study.id, replicates)
        )  # it may meet a deadlock

    def delete(self, study: Progress) -> None:
        with closing(Database(self.database.url)) as unhurried:  # a large study can take minutes, in silence
            unhurried.patiently(lambda: management.remove(unhurried, study.id))

    def again(self, study: Progress, overrides: Mapping[str, Any] | None) -> "Study":
        """The stored spec and data, under this code version."""
        from cohortq.study.again import study_again

        spec, table = self._stored(study)
        return study_again(f"study {study.id}", spec, table, overrides, self.notes_on_data(study))

    def export(self, study: Progress, folder: Path) -> Path:
        """Gives the spec's path. The data are people's, so a new folder is for its owner alone."""
        from cohortq.study.again import SPEC_FILE, study_files

        write_folder(folder, study_files(*self._stored(study)), f"that of study {study.id}", 0o700)
        return folder / SPEC_FILE

    def notes_on_data(self, study: Progress) -> list[Note]:
        from cohortq_db.datasets import is_untyped

        dataset = self.provenance(study)["data_hash"]
        if dataset is None or not is_untyped(self.database, dataset):
            return []
        return [
            warning(
                "these data were read by a release that misread some files, such as those with dates from Stata, SAS "
                "or SPSS (see Upgrading in the manual). If yours is among them, run the spec on the file again."
            )
        ]

    def _stored(self, study: Progress) -> tuple["Spec", "Table | None"]:
        from cohortq_db.datasets import load_dataset

        spec, dataset = studies.definition(self.database, study.id)
        return spec, None if dataset is None else load_dataset(self.database, dataset)

    def provenance(self, study: Progress) -> dict[str, Any]:
        return studies.provenance(self.database, study.id)

    def replay(
        self, study: Progress, replicate: int, scenario: str | None, warn: Callable[[str], None]
    ) -> "Replay":
        from cohortq.study.replay import Replay

        if study.code_version != code_version():
            warn(
                f"study {study.id} was computed by code version {study.code_version}, so this replay may differ."
            )
        return Replay(*self._stored(study), whole(replicate), scenario)

    def report(self, study: Progress, min_count: int | None = None) -> "Report":
        from cohortq_db.datasets import value_labels
        from cohortq_service.report.contents import Report

        provenance = self.provenance(study)
        labels = value_labels(self.database, provenance["data_hash"]) if provenance["data_hash"] else {}
        return Report(self.findings(study.id), provenance, labels, _whole("min_count", min_count, 1) or 1)

    def findings(self, study: int | str) -> "Findings":
        from cohortq_service.findings import Findings

        return Findings(self.database, self.find(study))

    def findings_of_each(self, several: Sequence[int | str]) -> list["Findings"]:
        if not several:
            raise InputError("name at least one study.")
        ids = [self.find(study).id for study in several]
        if twice := [study for study in ids if ids.count(study) > 1]:
            raise InputError(f"study {twice[0]} is named twice. For two of one name, give their ids.")
        return list(map(self.findings, ids))


def raise_if_failed(progress: Progress) -> None:
    if progress.state == "failed":
        raise StudyFailed(f"study {progress.id} ({progress.name}) failed: {progress.error}")
    if progress.state == "cancelled":
        raise StudyFailed(
            f"study {progress.id} ({progress.name}) was cancelled. `cohortq resume {progress.id}` goes on with it."
        )


def _need(spec: "Spec", rows: int) -> Need:
    from cohortq_workers.plans import can_be_shared

    return Need.of(rows, shared=can_be_shared(spec))


def _whole(name: str, given: Any, least: int) -> int | None:
    """R passes 2 as 2.0."""
    value = whole(given)
    if value is not None and (not isinstance(value, int) or not least <= value <= 10**9):
        raise InputError(f"{name} must be a whole number from {least:,} to 1,000,000,000, not {value!r}.")
    return value
