"""Options and output that several commands share."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import pandas as pd

    from cohortq_db.studies import Progress
    from cohortq_service.service import Service


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


FormatOption = Annotated[
    Format, typer.Option("--format", help="csv and json hold every row, at full precision.")
]
StudyArgument = Annotated[str, typer.Argument(help="An id, or a name: its latest study.", show_default=False)]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Processes.", show_default="one a core")]
_SCENARIOS_NAMED = 3


def say(message: str) -> None:
    """A file's cells reach messages, so control characters are not passed to the terminal."""
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in message), file=sys.stderr, flush=True)


@contextmanager
def opened() -> Iterator["Service"]:
    from cohortq_service.service import Service
    from cohortq_workers.settings import Settings

    with closing(Service(Settings.load())) as service:
        yield service


def print_frame(frame: "pd.DataFrame", style: Format) -> None:
    from cohortq_service import display, export

    if style == Format.table:
        print(display.table(frame), flush=True)
    else:
        (export.write_csv if style == Format.csv else export.write_json)(frame, sys.stdout)
        sys.stdout.flush()


def print_results(frame: "pd.DataFrame", style: Format, study: int, filtered: set[str]) -> None:
    from cohortq_service import display

    if style != Format.table:
        return print_frame(frame, style)
    shown = display.headline(frame, filtered)
    print(display.results_table(shown), flush=True)
    if len(shown) < len(frame):
        say(f"\n{len(shown):,} of {len(frame):,} rows. For them all: cohortq results {study} --format csv")


def report_ending(service: "Service", study: "Progress") -> None:
    """The study's notes, and its failure if it failed. In a simulation a note is given once for each analysis."""
    from cohortq_db.results import notes
    from cohortq_service.service import raise_if_failed

    by_analysis: dict[str, dict[str, list[str]]] = {}
    for note in notes(service.database, study.id):
        by_analysis.setdefault(note.analysis, {}).setdefault(note.message, []).append(note.scenario)
    for analysis, messages in by_analysis.items():
        for message, scenarios in messages.items():
            more = len(scenarios) - _SCENARIOS_NAMED
            where = ", ".join(scenarios[:_SCENARIOS_NAMED]) + (f" and {more} more" if more > 0 else "")
            say(f"Note: {analysis}{f' ({where})' if where else ''}: {message}")
    raise_if_failed(study)
