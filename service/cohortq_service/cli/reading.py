"""Commands that look at stored studies."""

import time
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.common.notes import warning
from cohortq.errors import InputError, StudyFailed, counted
from cohortq.results.vocabulary import KEYS
from cohortq_service.cli.common import (
    Format,
    FormatOption,
    StudyArgument,
    opened,
    print_frame,
    print_results,
    say,
    say_notes,
)
from cohortq_service.text import aligned

if TYPE_CHECKING:
    from cohortq_service.service import Service

_FILTER = typer.Option(help="Only rows with this value. May be repeated.", rich_help_panel="Filters")
Filter = Annotated[list[str] | None, _FILTER]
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
            )
            for s in all_studies(service.database)
        ]
    print(
        aligned(
            ("id", "name", "state", "done", "replicates", "submitted"), rows, ("id", "done", "replicates")
        )
    )


def _chosen(service: "Service", studies: list[str] | None) -> list[int]:
    from cohortq_db.studies import all_studies

    if studies:
        return [service.find(study).id for study in studies]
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
            print(f"Study {study} ({progress.name}): {progress.state}\n  {summary(standing)}")
            print(
                f"  {progress.chunks_done:,} of {progress.chunks:,} chunks done, {standing.running} running"
            )
            for scenario, analysis, reason, count in reasons[:_REASONS_SHOWN]:
                print(
                    f"  {counted(count, 'replicate')} failed in {warning(reason).about(analysis, scenario)}"
                )
            if len(reasons) > _REASONS_SHOWN:
                print(f"  and {counted(sum(row[3] for row in reasons[_REASONS_SHOWN:]), 'other failure')}")
            for label, text in (("Waiting", standing.stalled), ("Error", progress.error)):
                if text:
                    print(f"  {label}: {text}")
            failed |= progress.state == "failed"
    if not studies and len(chosen) > _STUDIES_SHOWN:
        print(f"{len(chosen) - _STUDIES_SHOWN:,} more are unfinished. See: cohortq list")
    raise typer.Exit(int(failed))


def follow(service: "Service", studies: Sequence[int]) -> None:
    from cohortq_db.results import notes
    from cohortq_service.progress import show_progress
    from cohortq_service.service import raise_if_failed

    errors = []
    for study in studies:
        with show_progress() as report:
            progress = service.wait(study, report)
        try:
            say_notes(notes(service.database, study))
            raise_if_failed(progress)
            say(f"Study {study} is done. See: cohortq results {study}")
        except StudyFailed as error:
            errors.append(str(error))
    if errors:
        raise StudyFailed("\n".join(errors))


def watch(studies: Studies = None) -> None:
    """Follow studies until they end: the unfinished ones, unless some are named."""
    with opened() as service:
        follow(service, _chosen(service, studies))


def results(
    study: StudyArgument,
    style: FormatOption = Format.table,
    output: Annotated[Path | None, typer.Option(help="Write a .csv, .json, .parquet or .xlsx file.")] = None,
    replicates: Annotated[bool, typer.Option("--replicates", help="Each replicate's values.")] = False,
    coefficients: Annotated[bool, typer.Option("--coefficients", help="The full-data models.")] = False,
    simulated: Annotated[bool, typer.Option("--simulated", help="A sample of the g-formula's rows.")] = False,
    scenario: Filter = None,
    analysis: Filter = None,
    quantity: Filter = None,
    strategy: Filter = None,
    outcome: Filter = None,
    term: Filter = None,
    time: Annotated[list[float] | None, _FILTER] = None,
) -> None:
    """Print or export a study's results."""
    from cohortq_service.export import write_file
    from cohortq_service.service import raise_if_failed

    if replicates + coefficients + simulated > 1:
        raise InputError("--replicates, --coefficients and --simulated are different tables. Ask for one.")
    given = (scenario, analysis, quantity, strategy, outcome, term, time)
    wanted = {key: value for key, value in zip(KEYS, given, strict=True) if value}
    with opened() as service:
        findings = service.findings(study)
        others = {
            findings.replicates: replicates,
            findings.coefficients: coefficients,
            findings.simulated: simulated,
        }
        frame = next((read for read, asked in others.items() if asked), findings.results)(wanted)
        if output is not None:
            write_file(frame, output)
            say(f"Wrote {counted(len(frame), 'row')} to {output}.")
        elif any(others.values()):
            print_frame(frame, style)
        else:
            print_results(frame, style, findings.study.id, set(wanted))
        say_notes(findings.notes())
        if findings.study.state == "failed":
            raise_if_failed(findings.study)


class FigureFormat(StrEnum):
    svg = "svg"
    pdf = "pdf"
    png = "png"


def report(
    study: StudyArgument,
    output: Annotated[Path | None, typer.Option(help="The HTML file.", show_default="report-ID.html")] = None,
    figures: Annotated[Path | None, typer.Option(help="Also save each figure in this folder.")] = None,
    figure_format: FigureFormat = FigureFormat.svg,
) -> None:
    """Write a report: one HTML file that needs no network. Prints its path."""
    with opened() as service:
        progress = service.find(study)
        service.report(progress).write(
            path := output or Path(f"report-{progress.id}.html"), figures, figure_format.value
        )
    print(path)
