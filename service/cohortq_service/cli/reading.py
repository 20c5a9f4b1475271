"""Commands that give what stored studies have found."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cohortq.errors import InputError, counted
from cohortq.results.vocabulary import KEYS
from cohortq_service.cli.common import (
    Format,
    FormatOption,
    StudiesArgument,
    StudyArgument,
    find_to_read,
    opened,
    print_frame,
    print_results,
    say,
    say_left_out,
    say_notes,
)

if TYPE_CHECKING:
    import pandas as pd

    from cohortq_service.findings import Findings
    from cohortq_service.service import Service

_FILTER = typer.Option(help="Only rows with this value. May be repeated.", rich_help_panel="Filters")
Filter = Annotated[list[str] | None, _FILTER]
TimeFilter = Annotated[list[float] | None, _FILTER]
Output = Annotated[Path | None, typer.Option(help="Write a .csv, .json, .parquet or .xlsx file.")]


def _filters(*given: list[Any] | None) -> dict[str, list[Any]]:
    return {key: value for key, value in zip(KEYS, given, strict=True) if value}


def _findings(service: "Service", studies: list[str]) -> list["Findings"]:
    return service.findings_of_each([find_to_read(service, study).id for study in studies])


def _write(frame: "pd.DataFrame", output: Path) -> None:
    from cohortq_service.export import write_file

    write_file(frame, output)
    say(f"Wrote {counted(len(frame), 'row')} to {output}.")


def _end_with_notes(several: list["Findings"]) -> None:
    from cohortq_service.comparison import notes_of
    from cohortq_service.service import raise_if_failed

    say_notes(several[0].notes() if len(several) == 1 else notes_of(several))
    for findings in several:
        if findings.study.state == "failed":
            raise_if_failed(findings.study)


def results(
    studies: StudiesArgument,
    style: FormatOption = Format.table,
    output: Output = None,
    replicates: Annotated[bool, typer.Option("--replicates", help="Each replicate's values.")] = False,
    coefficients: Annotated[bool, typer.Option("--coefficients", help="The full-data models.")] = False,
    simulated: Annotated[bool, typer.Option("--simulated", help="A sample of the g-formula's rows.")] = False,
    scenario: Filter = None,
    analysis: Filter = None,
    quantity: Filter = None,
    strategy: Filter = None,
    outcome: Filter = None,
    term: Filter = None,
    time: TimeFilter = None,
) -> None:
    """Print or export a study's results, or those of several, one under another."""
    from cohortq_service.comparison import stacked
    from cohortq_service.findings import Findings

    if replicates + coefficients + simulated > 1:
        raise InputError("--replicates, --coefficients and --simulated are different tables. Ask for one.")
    wanted = _filters(scenario, analysis, quantity, strategy, outcome, term, time)
    others = {
        Findings.replicates: replicates,
        Findings.coefficients: coefficients,
        Findings.simulated: simulated,
    }
    read = next((read for read, asked in others.items() if asked), Findings.results)
    with opened() as service:
        several = _findings(service, studies)
        frame = read(several[0], wanted) if len(several) == 1 else stacked(several, read, wanted)
        if output is not None:
            _write(frame, output)
        elif any(others.values()):
            print_frame(frame, style)
        else:
            print_results(frame, style, " ".join(str(one.study.id) for one in several), set(wanted))
        _end_with_notes(several)


def compare(
    studies: StudiesArgument,
    style: FormatOption = Format.table,
    output: Output = None,
    scenario: Filter = None,
    analysis: Filter = None,
    quantity: Filter = None,
    strategy: Filter = None,
    outcome: Filter = None,
    term: Filter = None,
    time: TimeFilter = None,
) -> None:
    """Put studies' results side by side, and say what differs in their specs."""
    from cohortq_service import comparison, display
    from cohortq_service.findings import Findings

    if len(studies) < 2:
        raise InputError("name two studies or more. For one, use `cohortq results`.")
    wanted = _filters(scenario, analysis, quantity, strategy, outcome, term, time)
    with opened() as service:
        several = _findings(service, studies)
        ids = [one.study.id for one in several]
        table = comparison.stacked(several, Findings.results, wanted)
        wide = comparison.side_by_side(table, ids)
        differing = comparison.differences({one.study.id: service.provenance(one.study) for one in several})
        say(f"What differs:\n{comparison.differences_as_text(differing)}\n")
        if output is not None:
            _write(wide, output)
        elif style != Format.table:
            print_frame(wide, style)
        else:
            shown = wide.merge(display.headline(table, set(wanted))[list(KEYS)].drop_duplicates())
            print_frame(comparison.for_terminal(shown, ids), style)
            say_left_out(len(shown), len(wide), f"compare {' '.join(map(str, ids))}")
        _end_with_notes(several)


class FigureFormat(StrEnum):
    svg = "svg"
    pdf = "pdf"
    png = "png"


def report(
    study: StudyArgument,
    output: Annotated[
        Path | None, typer.Option(help="An .html, .docx or .tex file.", show_default="report-ID.html")
    ] = None,
    min_count: Annotated[
        int | None, typer.Option(min=1, help="Hide smaller counts of people, and round the others.")
    ] = None,
    figures: Annotated[Path | None, typer.Option(help="Also save each figure in this folder.")] = None,
    figure_format: FigureFormat = FigureFormat.svg,
) -> None:
    """Write a report with a paper's tables, figures and methods. Prints its path."""
    from cohortq_service.report.writing import write_report

    with opened() as service:
        progress = find_to_read(service, study)
        path = output or Path(f"report-{progress.id}.html")
        write_report(service.report(progress, min_count), path, figures, figure_format.value)
    print(path)
