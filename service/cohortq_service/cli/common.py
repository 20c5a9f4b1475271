"""Options and output that several commands share."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.common.notes import Note, for_reading

if TYPE_CHECKING:
    import pandas as pd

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


def say(message: str) -> None:
    """A file's cells reach messages, so control characters are not passed to the terminal."""
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in message), file=sys.stderr, flush=True)


@contextmanager
def opened() -> Iterator["Service"]:
    from cohortq_service.service import Service
    from cohortq_workers.settings import Settings

    with closing(Service(Settings.load())) as service:
        yield service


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


def print_results(frame: "pd.DataFrame", style: Format, study: int, filtered: set[str]) -> None:
    from cohortq_service import display

    if style != Format.table:
        return print_frame(frame, style)
    shown = display.headline(frame, filtered)
    with _printing():
        print(display.table(display.shortened(shown)))
    if len(shown) < len(frame):
        say(f"\n{len(shown):,} of {len(frame):,} rows. For them all: cohortq results {study} --format csv")


def say_notes(notes: list[Note]) -> None:
    for note in for_reading(notes):
        say(note.labelled)
