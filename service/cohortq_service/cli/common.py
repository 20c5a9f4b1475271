"""Options and output that several commands share."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.common.notes import Note, for_reading
from cohortq_service.text import terminal_width, wrapped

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
StudyArgument = Annotated[
    str, typer.Argument(help="An id, or a name: your latest study of it.", show_default=False)
]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Processes.", show_default="one a core, if memory allows")
]
StudiesArgument = Annotated[list[str], typer.Argument(metavar="STUDY...", help="Ids or names.")]


def say(message: str) -> None:
    """A file's cells reach messages, so control characters are not passed to the terminal."""
    printable = "".join(c if c.isprintable() or c == "\n" else "?" for c in message)
    print(wrapped(printable, terminal_width(sys.stderr)), file=sys.stderr, flush=True)


def tell(text: str) -> None:
    """Prose that is a command's result."""
    print(wrapped(text, terminal_width(sys.stdout), "    "))


@contextmanager
def opened() -> Iterator["Service"]:
    from cohortq_service.service import Service
    from cohortq_workers.settings import Settings

    with closing(Service(Settings.load())) as service:
        yield service


def find_to_read(service: "Service", study: str) -> "Progress":
    """A name that leads to a colleague's study must not pass for one's own."""
    from cohortq_db.studies import is_id, submitters

    progress = service.find(study)
    if (
        not is_id(study)
        and progress.owner
        and service.settings.user not in submitters(service.database, progress.id)
    ):
        say(f"You have no study '{study}'. This is study {progress.id}, of {progress.owner}.")
    return progress


@contextmanager
def _printing() -> Iterator[None]:
    """A reader that stops early, like `head`, is not a failed study."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(141) from None


def print_frame(frame: "pd.DataFrame", style: Format) -> None:
    from cohortq_service import display, export

    with _printing():
        if style == Format.table:
            print(display.table(frame))
        else:
            (export.write_csv if style == Format.csv else export.write_json)(frame, sys.stdout)


def print_results(frame: "pd.DataFrame", style: Format, study: int | str, filtered: set[str]) -> None:
    from cohortq_service import display

    if style != Format.table:
        return print_frame(frame, style)
    shown = display.headline(frame, filtered)
    with _printing():
        print(display.table(display.shortened(shown)))
    say_left_out(len(shown), len(frame), f"results {study}")


def say_left_out(shown: int, rows: int, command: str) -> None:
    if shown < rows:
        say(f"\n{shown:,} of {rows:,} rows. For them all: cohortq {command} --format csv")


def say_notes(notes: list[Note]) -> None:
    for note in for_reading(notes):
        say(note.labelled)
