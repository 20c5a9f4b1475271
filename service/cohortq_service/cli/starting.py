"""Commands that take a spec."""

import gc
import json
import shlex
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.errors import counted
from cohortq_service.cli.common import (
    Format,
    FormatOption,
    Workers,
    opened,
    print_results,
    say,
    say_notes,
)
from cohortq_service.cli.following import follow
from cohortq_service.examples import example_names, write_example
from cohortq_workers.pool import Pool
from cohortq_workers.settings import Settings

if TYPE_CHECKING:
    from cohortq.study.preparation import Study
    from cohortq_service.service import Service

SpecArgument = Annotated[Path, typer.Argument(help="A study's TOML file.", show_default=False)]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the spec: bootstrap.replicates=200."),
]
Priority = Annotated[int | None, typer.Option(help="Higher goes first.", show_default="0")]
ChunkSize = Annotated[
    int | None, typer.Option(min=1, help="Replicates a chunk.", show_default="chosen for you")
]


def parsed(overrides: list[str] | None) -> dict[str, object]:
    from cohortq.spec.loading import parse_override

    return dict(map(parse_override, overrides or ()))


def _prepare(spec: Path, overrides: list[str] | None) -> "Study":
    from cohortq.study.preparation import prepare_study

    return prepare_study(spec, parsed(overrides))


def example(
    name: Annotated[str, typer.Argument(help=f"One of: {', '.join(example_names())}.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
) -> None:
    """Write a ready spec and its data, or a batch script for SLURM."""
    print(path := write_example(name, folder), flush=True)
    quoted = shlex.quote(str(path))
    say(
        f"Run it with: sbatch {quoted} SPEC..."
        if path.suffix == ".sh"
        else f"Run it with: cohortq run {quoted}"
    )


def validate(spec: SpecArgument, overrides: Overrides = None) -> None:
    """Check a spec and its data, and say what would run."""
    from cohortq.study.validation import validate

    print(validate(spec, parsed(overrides), None).describe())


def data(
    spec: SpecArgument,
    output: Annotated[Path, typer.Option(help="A new .csv, .json, .parquet or .xlsx file.")],
    overrides: Overrides = None,
) -> None:
    """Write a cohort as the analyses see it: built into periods, with its derived columns."""
    from cohortq.study.preparation import stored_data
    from cohortq_service.export import write_file

    frame, notes = stored_data(spec, parsed(overrides))
    write_file(frame, output, replace=False)
    say_notes(notes)
    say(f"Wrote {counted(len(frame), 'row')} to {output}.")


def schema() -> None:
    """Print the spec's JSON Schema, for an editor."""
    from cohortq.study.json_schema import json_schema

    print(json.dumps(json_schema(), indent=1))


def run(
    spec: SpecArgument,
    overrides: Overrides = None,
    workers: Workers = None,
    style: FormatOption = Format.table,
    chunk_size: ChunkSize = None,
) -> None:
    """Run a study on this machine and print its results. Running it again resumes it."""
    with closing(Pool(Settings.load())) as pool, opened() as service:
        study = service.store(_prepare(spec, overrides), chunk_size=chunk_size)
        pool.begin(study)
        gc.collect()  # the workers prepare the study for themselves, and may need this memory
        run_here(service, study, workers, style, pool)


def run_here(
    service: "Service", study: int, workers: int | None, style: Format, pool: Pool | None = None
) -> None:
    from cohortq_service.progress import show_progress
    from cohortq_service.service import raise_if_failed

    try:
        with show_progress() as report:
            progress = service.run(study, workers, report, pool)
    except KeyboardInterrupt:
        say("Stopped. Finished chunks are kept: the same command resumes the study.")
        raise
    if progress.summarised:
        findings = service.findings(study)
        print_results(findings.results({}), style, study, set())
        say_notes(findings.notes())
    raise_if_failed(progress)


def generate(
    spec: SpecArgument,
    output: Annotated[Path, typer.Option(help="A new .csv, .json, .parquet or .xlsx file.")],
    scenario: Annotated[str | None, typer.Option(show_default="the first")] = None,
    replicate: Annotated[int, typer.Option(min=1)] = 1,
    overrides: Overrides = None,
) -> None:
    """Write the data set that one replicate of a simulation analyses."""
    from cohortq.study.preparation import generated_data
    from cohortq_service.export import write_file

    frame = generated_data(spec, parsed(overrides), scenario, replicate)
    write_file(frame, output, replace=False)
    say(f"Wrote {counted(len(frame), 'row')} to {output}.")


def submit(
    specs: Annotated[
        list[Path], typer.Argument(metavar="SPEC...", help="Studies' TOML files.", show_default=False)
    ],
    overrides: Overrides = None,
    wait: Annotated[bool, typer.Option("--wait", help="Follow the studies until they end.")] = False,
    priority: Priority = None,
    chunk_size: ChunkSize = None,
) -> None:
    """Store and queue studies for the workers, and print one id a line."""
    with opened() as service:
        _ = service.database
        # Nothing is stored unless all are good. They are prepared twice, so that only one is in memory.
        for spec in specs[1:]:
            _prepare(spec, overrides)
        ids = []
        for spec in specs:
            ids.append(service.store(study := _prepare(spec, overrides), priority, chunk_size))
            if not wait:
                say_notes([*study.notes_for(server=not service.database.sqlite), *study.plan.doubts()])
            print(ids[-1], flush=True)
        service.queue()
        if wait:
            follow(service, ids)
        elif stalled := next(filter(None, (service.status(id).stalled for id in ids)), None):
            say(f"Stored, but waiting: {stalled}")
