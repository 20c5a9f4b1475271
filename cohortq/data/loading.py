"""The first half of the data's way, which the submitter takes: from files or a DataFrame to the stored table."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cohortq.common.notes import Note
from cohortq.data.imputations import complete_original, unnamed_copies
from cohortq.data.jobs import periods_from_jobs
from cohortq.data.people import LAST
from cohortq.data.sources import Sources
from cohortq.data.stored_table import read_exported
from cohortq.data.wide import periods_from_visits
from cohortq.errors import InputError, located
from cohortq.language.parser import parse
from cohortq.language.tree import names
from cohortq.readers.table import Table
from cohortq.spec.schema import Spec
from cohortq.spec.words import endings, needs_exact_times, words_of


def load_table(spec: Spec, folder: Path, frame: pd.DataFrame | None, notes: list[Note]) -> tuple[Spec, Table]:
    """Where periods are built, the spec comes back with its derived events kept to each person's last row."""
    if frame is not None and not isinstance(frame, pd.DataFrame):
        raise InputError(f"the data must be a pandas DataFrame, not {type(frame).__name__}.")
    try:
        if spec.data.exported and frame is not None:
            raise InputError(
                "data.exported: the data come from its `path`. Pass no data, or remove this key."
            )
        if spec.data.exported:
            return spec, read_exported(spec, folder)
        return _load(spec, Sources(spec.data, folder, _spellings(spec), notes), frame)
    except MemoryError:
        raise InputError(
            "data: they do not fit in this machine's memory. Keep the rows and columns that you need."
        ) from None
    finally:
        pa.default_memory_pool().release_unused()  # the file's text, which is several times the table


def _load(spec: Spec, sources: Sources, frame: pd.DataFrame | None) -> tuple[Spec, Table]:
    """Read and type each file. Then build periods, if the files hold jobs or visits."""
    data = spec.data
    jobs = data.jobs
    table = sources.from_file(data, "data", data.id) if frame is None else sources.from_frame(frame)
    spells = sources.from_file(jobs, "data.jobs", jobs.id or data.id) if jobs else None
    matrix = sources.from_file(jobs.matrix, "data.jobs.matrix") if jobs and jobs.matrix else None
    sources.require_typed_columns()
    sources.notes += [*unnamed_copies(table, data), *complete_original(table, data)]

    periods_of = jobs or data.wide
    if periods_of is None:
        return spec, table
    events = {*endings(spec.analyses), *periods_of.events}
    exact = needs_exact_times(spec)
    if spells is None:
        periods = periods_from_visits(table, data, events, sources.notes, exact=exact)
    else:
        periods = periods_from_jobs(table, spells, matrix, data, events, sources.notes, exact=exact)
    derive = _events_on_last_rows(data.derive, events, table.columns)
    return spec.model_copy(update={"data": data.model_copy(update={"derive": derive})}), periods


def _spellings(spec: Spec) -> set[str]:
    """The spec's words, less those that name what it makes itself."""
    data = spec.data
    made = {*data.derive, *spec.terms, *({"t"} - {data.time, data.exit})}
    return words_of(spec) - made - ({data.time} if data.builds_periods else set())


def _events_on_last_rows(
    derive: dict[str, str], events: Collection[str], of_people: Collection[str]
) -> dict[str, str]:
    """An event that is derived from the people's columns alone would otherwise be 1 on all their rows."""
    fixed = set(of_people)
    for name, source in derive.items():
        with located(f"data.derive.{name}"):
            if fixed.issuperset(names(parse(source))):
                fixed.add(name)
    return {
        name: f"where({LAST}, {source}, 0)" if name in events and name in fixed else source
        for name, source in derive.items()
    }
