"""Commands that change a stored study, or look into one replicate."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cohortq.errors import counted
from cohortq_service.cli.common import Format, FormatOption, StudyArgument, Workers, opened, print_frame, say
from cohortq_service.cli.starting import run_here

Here = Annotated[
    bool, typer.Option("--here", help="Run it on this machine, as `run` does, and not on the workers.")
]


def cancel(studies: Annotated[list[str], typer.Argument(metavar="STUDY...", help="Ids or names.")]) -> None:
    """Stop studies. Finished chunks are kept, and `resume` goes on from them."""
    with opened() as service:
        for study in [service.find(name) for name in studies]:
            say(
                f"Study {study.id} is cancelled."
                if service.cancel(study)
                else f"Study {study.id} had ended already."
            )


def resume(study: StudyArgument, here: Here = False, workers: Workers = None) -> None:
    """Go on with a study that was cancelled, or whose chunks failed."""
    with opened() as service:
        progress = service.find(study)
        if not service.resume(progress) and not progress.active:
            return say(f"Study {progress.id} has no work left.")
        if here:
            return run_here(service, progress.id, workers, Format.table)
        service.queue()
        say(f"Study {progress.id} is queued. Follow it with: cohortq watch {progress.id}")


def extend(
    study: StudyArgument,
    replicates: Annotated[int, typer.Option(min=1, help="The new total, for each scenario.")],
    here: Here = False,
    workers: Workers = None,
) -> None:
    """Add replicates. The results are those of having asked for so many at first."""
    with opened() as service:
        service.extend(progress := service.find(study), replicates)
        if here:
            return run_here(service, progress.id, workers, Format.table)
        service.queue()
        say(f"Study {progress.id} is queued. Follow it with: cohortq watch {progress.id}")


def delete(studies: Annotated[list[str], typer.Argument(metavar="STUDY...", help="Ids or names.")]) -> None:
    """Remove studies for good, with their results, and their data unless another study has them."""
    with opened() as service:
        for study in [service.find(name) for name in studies]:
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
        replayed = service.replay(service.find(study), replicate, scenario, say)
        if data is not None:
            write_file(frame := replayed.data(), data, replace=False)
            say(f"Wrote {counted(len(frame), 'row')} to {data}.")
        print_frame(replayed.results(lambda text: say(text.rstrip())), style)


def provenance(study: StudyArgument) -> None:
    """Print, as JSON, what is needed to reproduce a study: spec, seed, data hash and versions."""
    with opened() as service:
        print(json.dumps(service.provenance(service.find(study)), indent=2))
