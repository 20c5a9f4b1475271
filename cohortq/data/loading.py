"""From a spec's files, or a DataFrame, to the one table that is stored."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cohortq.common.notes import Note
from cohortq.data.jobs import periods_from_jobs
from cohortq.data.people import LAST
from cohortq.data.wide import periods_from_visits, visit_names
from cohortq.errors import InputError, located, suggest
from cohortq.language.parser import parse
from cohortq.language.tree import names
from cohortq.readers.files import read_file
from cohortq.readers.frames import read_frame
from cohortq.readers.table import Table
from cohortq.readers.typing import typed
from cohortq.spec.schema import Data, Source, Spec
from cohortq.spec.words import endings, words_of


def load_table(spec: Spec, folder: Path, frame: pd.DataFrame | None, notes: list[Note]) -> tuple[Spec, Table]:
    """Where periods are built, the spec comes back with its derived events kept to each person's last row."""
    if frame is not None and not isinstance(frame, pd.DataFrame):
        raise InputError(f"the data must be a pandas DataFrame, not {type(frame).__name__}.")
    try:
        return _load(spec, _Reader(spec.data, folder, _spellings(spec), notes), frame)
    except MemoryError:
        raise InputError(
            "data: they do not fit in this machine's memory. Keep the rows and columns that you need."
        ) from None
    finally:
        pa.default_memory_pool().release_unused()  # the file's text, which is several times the table


def _load(spec: Spec, reader: "_Reader", frame: pd.DataFrame | None) -> tuple[Spec, Table]:
    data = spec.data
    people = reader.read(data, "data", data.id, frame)
    events = set(endings(spec.analyses))
    if data.jobs is not None:
        spells = reader.read(data.jobs, "data.jobs", data.jobs.id or data.id)
        matrix = None if data.jobs.matrix is None else reader.read(data.jobs.matrix, "data.jobs.matrix", None)
        reader.require_typed_columns(data, "data", reader.columns_seen)
        events |= set(data.jobs.events)
        periods = periods_from_jobs(people, spells, matrix, data, events, reader.notes)
    else:
        reader.require_typed_columns(data, "data", people.columns)
        if data.wide is None:
            return spec, people
        events |= set(data.wide.events)
        periods = periods_from_visits(people, data, events, reader.notes)
    derive = _events_on_last_rows(data.derive, events, people.columns)
    return spec.model_copy(update={"data": data.model_copy(update={"derive": derive})}), periods


@dataclass
class _Reader:
    data: Data  # whose options hold for the other files too
    folder: Path
    words: set[str]
    notes: list[Note]
    columns_seen: list[str] = field(default_factory=list)

    def read(self, source: Source, place: str, id: str | None, frame: pd.DataFrame | None = None) -> Table:
        inherited = {
            key: getattr(source, key) or getattr(self.data, key) for key in ("encoding", "decimal", "dates")
        }
        options = source.model_copy(update=inherited | {"types": self._types(source)})
        notes: list[Note] = []
        visits = list(map(visit_names, self.data.wide.columns if self.data.wide else ()))
        settle = partial(
            typed, id=id, time=self.data.time, words=self.words | options.types.keys(), alike=visits
        )
        if frame is not None:
            table = settle(read_frame(frame), options, self.notes)
        elif source.path is None:
            alternative = ", or a [simulation]" if place == "data" else ""
            raise InputError(f"there is no source of data. Add `path` to [{place}]{alternative}.")
        else:
            path = self.folder / source.path
            with located(f"{place}.path"):
                raw = read_file(path, options, notes)
                with located(str(path)):
                    table = settle(raw, options, notes)
            self.notes += [note.prefixed(f"{path.name}: ") for note in notes]
        self.columns_seen += table.columns
        if source is not self.data:
            self.require_typed_columns(source, place, table.columns)
        return table

    def _types(self, source: Source) -> dict[str, str]:
        """A job is looked up as it is written: 7.1 is not 7.10."""
        matrix = self.data.jobs and self.data.jobs.matrix
        job = {matrix.job: "text"} if matrix and source is not self.data else {}
        return job | self.data.types | source.types

    @staticmethod
    def require_typed_columns(source: Source, place: str, columns: Collection[str]) -> None:
        for name in source.types:
            if name not in columns:
                raise InputError(f"{place}.types: there is no column '{name}'. {suggest(name, columns)}")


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
