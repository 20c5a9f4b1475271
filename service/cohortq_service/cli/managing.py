"""Commands that change a stored study, or look into one replicate."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.errors import counted
from cohortq_service.cli.common import (
    Format,
    FormatOption,
    StudiesArgument,
    StudyArgument,
    Workers,
    find_to_read,
    opened,
    print_frame,
    say,
    say_notes,
)
from cohortq_service.cli.starting import Overrides, Priority, parsed, run_here

if TYPE_CHECKING:
    from cohortq_service.service import Service

Here = Annotated[
    bool, typer.Option("--here", help="Run it on this machine, as `run` does, and not on the workers.")
]


def cancel(studies: StudiesArgument) -> None:
    """Stop studies. Finished chunks are kept, and `resume` goes on from them."""
    with opened() as service:
        for study in [service.find_to_change(name) for name in studies]:
            say(
                f"Study {study.id} is cancelled."
                if service.cancel(study)
                else f"Study {study.id} had ended already."
            )


def resume(study: StudyArgument, here: Here = False, workers: Workers = None) -> None:
    """Go on with a study that was cancelled, or whose chunks failed."""
    with opened() as service:
        progress = service.find_to_change(study)
        if not service.resume(progress) and not progress.active:
            return say(f"Study {progress.id} has no work left.")
        if here:
            return run_here(service, progress.id, workers, Format.table)
        _queue(service, progress.id)


def extend(
    study: StudyArgument,
    replicates: Annotated[int, typer.Option(min=1, help="The new total, for each scenario.")],
    here: Here = False,
    workers: Workers = None,
) -> None:
    """Add replicates. The results are those of having asked for so many at first."""
    with opened() as service:
        service.extend(progress := service.find_to_change(study), replicates)
        if here:
            return run_here(service, progress.id, workers, Format.table)
        _queue(service, progress.id)


def rerun(
    study: StudyArgument,
    overrides: Overrides = None,
    unset: Annotated[list[str] | None, typer.Option(metavar="KEY", help="Remove a key: data.where.")] = None,
    here: Here = False,
    workers: Workers = None,
    priority: Priority = None,
    style: FormatOption = Format.table,
) -> None:
    """Make a new study from a stored spec and its data. Prints its id, or with --here its results."""
    with opened() as service:
        earlier = find_to_read(service, study)
        prepared = service.again(earlier, dict.fromkeys(unset or ()) | parsed(overrides))
        new = service.store(prepared, priority)
        if new == earlier.id:
            say(f"Spec, data and code version are unchanged, so this is still study {new}.")
        else:
            say(
                f"Study {new} is made from study {earlier.id}. The name '{prepared.spec.name}' now means study {new}."
            )
        if here:
            del prepared  # the workers prepare it for themselves, and may need this memory
            return run_here(service, new, workers, style)
        say_notes([*prepared.notes, *prepared.plan.doubts()])
        print(new, flush=True)
        _queue(service, new)


def export(
    study: StudyArgument, folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")]
) -> None:
    """Write a study's spec and its stored data, ready to run. Prints the spec's path."""
    with opened() as service:
        progress = find_to_read(service, study)
        print(path := service.export(progress, folder), flush=True)
        say_notes(service.notes_on_data(progress))
    say(f"Run it with: cohortq run {shlex.quote(str(path))}")


def _queue(service: "Service", study: int) -> None:
    service.queue()
    status = service.status(study)
    if status.stalled:
        say(f"Study {study} is queued, but waiting: {status.stalled}")
    elif status.progress.active:
        say(f"Study {study} is queued. Follow it with: cohortq watch {study}")
    else:
        say(f"Study {study} has no work left.")


def delete(studies: StudiesArgument) -> None:
    """Remove studies for good, with their results, and their data unless another study has them."""
    with opened() as service:
        for study in [service.find_to_change(name) for name in studies]:
            service.delete(study)
            say(f"Study {study.id} ({study.name}) is deleted.")


def replay(
    study: StudyArgument,
    replicate: Annotated[int, typer.Option(min=1, help="Its number.")],
    scenario: Annotated[str | None, typer.Option(help="Of a simulation.", show_default="the first")] = None,
    data: Annotated[
        Path | None, typer.Option(help="Write its data set to this new .csv or .parquet file.")
    ] = None,
    style: FormatOption = Format.table,
) -> None:
    """Run one replicate in this process, and show the traceback of any failure."""
    from cohortq_service.export import write_file

    with opened() as service:
        replayed = service.replay(find_to_read(service, study), replicate, scenario, say)
        if data is not None:
            write_file(frame := replayed.data(), data, replace=False)
            say(f"Wrote {counted(len(frame), 'row')} to {data}.")
        print_frame(replayed.results(lambda text: say(text.rstrip())), style)


def provenance(study: StudyArgument) -> None:
    """Print, as JSON, what is needed to reproduce a study: spec, seed, data hash and versions."""
    with opened() as service:
        print(json.dumps(service.provenance(find_to_read(service, study)), indent=2))
