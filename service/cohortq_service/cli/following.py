"""Commands that say how studies stand."""

import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.common.notes import warning
from cohortq.errors import StudyFailed, counted
from cohortq_service.cli.common import (
    find_to_read,
    opened,
    say,
    say_notes,
    tell,
)
from cohortq_service.text import aligned, terminal_width

if TYPE_CHECKING:
    from cohortq_service.service import Service

Studies = Annotated[list[str] | None, typer.Argument(metavar="[STUDY]...", help="Ids or names.")]
_REASONS_SHOWN = _STUDIES_SHOWN = 10


def _clock(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))


def list_() -> None:
    """List the stored studies."""
    from cohortq_db.studies import all_studies

    with opened() as service:
        rows = [
            (
                str(s.id),
                s.name,
                s.state,
                f"{100 * s.chunks_done // s.chunks}%",
                f"{s.replicates:,}",
                _clock(s.submitted_at),
                s.owner or "",
            )
            for s in all_studies(service.database)
        ]
    print(
        aligned(
            ("id", "name", "state", "done", "replicates", "submitted", "owner"),
            rows,
            ("id", "done", "replicates"),
            terminal_width(sys.stdout),
        )
    )


def _chosen(service: "Service", studies: list[str] | None) -> list[int]:
    from cohortq_db.studies import all_studies

    if studies:
        return [find_to_read(service, study).id for study in studies]
    stored = all_studies(service.database)
    if not stored:
        say(f"There are no studies in {service.database.name}.")
    latest = sorted(stored, key=lambda study: study.submitted_at)[-1:]
    return [study.id for study in [study for study in stored if study.active] or latest]


def status(studies: Studies = None) -> None:
    """Show progress, time left and failures: of the unfinished studies, unless some are named."""
    from cohortq_db.studies import failures
    from cohortq_service.progress import summary

    with opened() as service:
        failed = False
        chosen = _chosen(service, studies)
        for study in chosen if studies else chosen[:_STUDIES_SHOWN]:
            standing = service.status(study)
            progress = standing.progress
            reasons = failures(service.database, study)
            tell(f"Study {study} ({progress.name}): {progress.state}\n  {summary(standing)}")
            tell(f"  {progress.chunks_done:,} of {progress.chunks:,} chunks done, {standing.running} running")
            for scenario, analysis, reason, count in reasons[:_REASONS_SHOWN]:
                tell(f"  {counted(count, 'replicate')} failed in {warning(reason).about(analysis, scenario)}")
            if len(reasons) > _REASONS_SHOWN:
                tell(f"  and {counted(sum(row[3] for row in reasons[_REASONS_SHOWN:]), 'other failure')}")
            for label, text in (("Waiting", standing.waits_for), ("Error", progress.error)):
                if text:
                    tell(f"  {label}: {text}")
            failed |= progress.state == "failed"
    if not studies and len(chosen) > _STUDIES_SHOWN:
        tell(f"{len(chosen) - _STUDIES_SHOWN:,} more are unfinished. See: cohortq list")
    raise typer.Exit(int(failed))


def follow(service: "Service", studies: Sequence[int]) -> None:
    from cohortq_db.results import notes
    from cohortq_service.progress import show_progress
    from cohortq_service.service import raise_if_failed

    errors = []
    with show_progress() as report:
        ended = service.wait(list(dict.fromkeys(studies)), report)
    for progress in ended:
        study = progress.id
        try:
            say_notes(notes(service.database, study))
            raise_if_failed(progress)
            say(f"Study {study} is done. See: cohortq results {study}")
        except StudyFailed as error:
            errors.append(str(error))
    if errors:
        raise StudyFailed("\n".join(errors))


def watch(studies: Studies = None) -> None:
    """Follow studies, all at once, until they end: the unfinished ones, unless some are named."""
    with opened() as service:
        follow(service, _chosen(service, studies))
