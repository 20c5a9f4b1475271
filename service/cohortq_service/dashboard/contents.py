"""What the Studies pages say. It all comes from the database, and none of it from Flower's record of tasks."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from cohortq.common.notes import Note, for_reading
from cohortq.errors import InputError
from cohortq_db import results, studies
from cohortq_db.studies import Progress
from cohortq_service import display
from cohortq_service.findings import Findings
from cohortq_service.service import Service
from cohortq_service.standing import Status, statuses

Record = dict[str, Any]
_MOST_ROWS = 300
_STUDIES_REMEMBERED = 16


@dataclass(frozen=True)
class Estimates:
    notes: list[Note]
    columns: list[tuple[str, bool]] = field(
        default_factory=list
    )  # each one's name, and whether it has numbers
    rows: list[list[str]] = field(default_factory=list)
    left_out: int = 0


class Contents:
    def __init__(self, service: Service) -> None:
        self._service = service
        # Summarising takes seconds for a large study, so it is done again only once the study has moved on.
        self._estimates = lru_cache(_STUDIES_REMEMBERED)(self._summarise)

    def records(self, study: int | None = None) -> list[Record]:
        """Of one study, or of all: the unfinished first, and the latest first."""
        database = self._service.database
        chosen = studies.all_studies(database) if study is None else [self._service.find(study)]
        chosen.sort(key=lambda study: (not study.active, -study.id))
        failures = studies.failure_counts(database)
        return [_record(status, failures.get(status.progress.id, 0)) for status in statuses(database, chosen)]

    def details(self, study: int) -> dict[str, Any]:
        return {
            "study": self.records(study)[0],
            "failures": studies.failures(self._service.database, study),
            "estimates": self._estimates(self._service.find(study)),
        }

    def report(self, study: int) -> str:
        from cohortq_service.report.as_html import html_page  # Matplotlib is slow to load

        return html_page(self._service.report(self._service.find(study)))

    def _summarise(self, study: Progress) -> Estimates:
        findings = Findings(self._service.database, study)
        try:
            table = findings.results({})
        except InputError:  # there are none yet
            return Estimates(for_reading(results.notes(self._service.database, study.id)))
        shown = display.shortened(display.headline(table, set())).head(_MOST_ROWS)
        columns, rows = display.filled_cells(shown)
        return Estimates(for_reading(findings.notes()), columns, rows, len(table) - len(shown))


def _record(status: Status, failures: int) -> Record:
    study = status.progress
    return asdict(study) | {
        "submitted_at": _moment(study.submitted_at),
        "finished_at": _moment(study.finished_at),
        "progress": study.chunks_done / study.chunks,
        "running": status.running,
        "seconds_left": status.seconds_left,
        "failures": failures,
        "waiting": status.waits_for,
    }


def _moment(seconds: float | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
