"""Commands that take a spec."""

import json
import shlex
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cohortq.errors import InputError, counted
from cohortq_service.cli.common import (
    Format,
    FormatOption,
    Workers,
    opened,
    print_results,
    say,
    say_notes,
    tell,
)
from cohortq_service.cli.first_run import explain_in_a_log
from cohortq_service.cli.following import follow
from cohortq_service.examples import example_names, write_example
from cohortq_service.folders import write_folder
from cohortq_service.text import aligned, terminal_width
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


def init(
    file: Annotated[
        Path, typer.Argument(help="A data file, in any format that cohortq reads.", show_default=False)
    ],
    output: Annotated[
        Path | None, typer.Option(help="The new spec.", show_default="the file's name, with .toml")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="Of a workbook that has several.")] = None,
) -> None:
    """Show what a data file holds, and write a first spec for it, with its guesses marked."""
    from cohortq.study.starter.starting import first_spec, study_name

    path = output or file.with_name(f"{study_name(file)}.toml")
    if path.suffix != ".toml" or path.exists():
        raise InputError(
            f"{path} {'exists' if path.exists() else 'does not end in .toml'}. Choose another --output."
        )
    start = first_spec(file, path, sheet)
    rows = [
        (
            one.name,
            one.column.kind,
            f"{one.missing:,}" if one.missing else "",
            one.summary()[:60],
            one.column.label[:40],
        )
        for one in start.columns
    ]
    print(f"{counted(start.rows, 'row')} and {counted(len(rows), 'column')}\n")
    print(
        aligned(
            ("column", "type", "missing", "values", "label"), rows, ["missing"], terminal_width(sys.stdout)
        ),
        flush=True,
    )
    say_notes(start.notes)
    write_folder(path.parent, {path.name: start.text.encode()}, "the new spec")
    for name, fault in start.faults.items():
        say(f"The analysis '{name}' is commented out: {fault}")
    if not start.is_valid:
        raise InputError(
            f"no analysis could be guessed. {path} has what was found: name the outcome and the exposure there."
        )
    say(f"\nWrote {path}. Check each GUESS in it, and then: cohortq run {shlex.quote(str(path))}")


def validate(spec: SpecArgument, overrides: Overrides = None) -> None:
    """Check a spec and its data, and say what would run."""
    from cohortq.study.validation import validate

    tell(validate(spec, parsed(overrides), None).describe())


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
        study = service.store_for(pool, _prepare(spec, overrides), chunk_size=chunk_size)
        run_here(service, study, workers, style, pool)


def run_here(
    service: "Service", study: int, workers: int | None, style: Format, pool: Pool | None = None
) -> None:
    from cohortq_service.progress import show_progress
    from cohortq_service.service import raise_if_failed

    explain_in_a_log()
    room = service.room_for(study)
    if workers is None and room.is_set_by_memory:
        say(f"Using {counted(room.processes, 'worker')}: {room.reason}. --workers overrides that.")
    try:
        with show_progress() as report:
            progress = service.run(study, workers or room.processes, report, pool)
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
