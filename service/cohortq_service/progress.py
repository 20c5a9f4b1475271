"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cohortq_service.service import Status
from cohortq_service.text import duration


def summary(status: Status) -> str:
    study = status.progress
    done = f"{study.replicates_done:,} of {study.replicates:,} replicates"
    if not study.replicates:
        done = f"{study.chunks_done} of {study.chunks} chunks"
    return done if status.seconds_left is None else f"{done}, about {duration(status.seconds_left)} left"


@contextmanager
def show_progress() -> Iterator[Callable[[Status], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(24),
        TextColumn("{task.fields[detail]}"),
    )
    bar = Progress(SpinnerColumn(), *columns, TimeElapsedColumn(), console=console, redirect_stdout=False)
    task = bar.add_task("", detail="")
    said = dict[str, object]()

    def say(topic: str, state: object, line: str) -> None:
        if said.get(topic) != state:
            said[topic] = state
            if state is not None:
                print(line, file=sys.stderr, flush=True)

    def report(status: Status) -> None:
        study = status.progress
        say("stalled", status.stalled, f"Study {study.id} is waiting: {status.stalled}")
        if console.is_terminal:
            bar.update(
                task,
                description=study.name,
                total=study.chunks,
                completed=study.chunks_done,
                detail=summary(status),
            )
            bar.start()
        else:
            say("tenth", 10 * study.chunks_done // study.chunks, f"{study.name}: {summary(status)}")

    try:
        yield report
    finally:
        if console.is_terminal:
            bar.stop()
