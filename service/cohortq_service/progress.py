"""Progress on standard error: bars on a terminal, and a line now and then in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cohortq_service.standing import Status
from cohortq_service.text import duration


def summary(status: Status) -> str:
    study = status.progress
    done = f"{study.replicates_done:,} of {study.replicates:,} replicates"
    if not study.replicates:
        done = f"{study.chunks_done} of {study.chunks} chunks"
    return done if status.seconds_left is None else f"{done}, about {duration(status.seconds_left)} left"


@contextmanager
def show_progress() -> Iterator[Callable[[Status], None]]:
    """Each study that is reported gets a bar of its own."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(24),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    bars = Progress(SpinnerColumn(), *columns, TimeElapsedColumn(), console=console, redirect_stdout=False)
    bar_of: dict[int, TaskID] = {}
    said: dict[tuple[int, str], object] = {}

    def say(study: int, topic: str, state: object, line: str) -> None:
        if said.get((study, topic)) != state:
            said[study, topic] = state
            if state is not None:
                print(line, file=sys.stderr, flush=True)

    def report(status: Status) -> None:
        study = status.progress
        say(study.id, "stalled", status.stalled, f"Study {study.id} is waiting: {status.stalled}")
        if not console.is_terminal:
            say(study.id, "tenth", 10 * study.chunks_done // study.chunks, f"{study.name}: {summary(status)}")
            return
        if study.id not in bar_of:
            bar_of[study.id] = bars.add_task(f"{study.id} {study.name}", detail="")
        detail = study.state if study.state in ("failed", "cancelled") else summary(status)
        bars.update(bar_of[study.id], total=study.chunks, completed=study.chunks_done, detail=detail)
        bars.start()

    try:
        yield report
    finally:
        if console.is_terminal:
            bars.stop()
