"""Reading each file that a spec names, and settling the types of its columns."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from cohortq.common.notes import Note
from cohortq.data.wide import visit_names
from cohortq.errors import InputError, located, suggest
from cohortq.readers.files import read_file
from cohortq.readers.frames import read_frame
from cohortq.readers.raw import RawTable
from cohortq.readers.table import Table
from cohortq.readers.typing import typed
from cohortq.spec.schema import Data, Source


@dataclass
class Sources:
    data: Data  # whose options hold for the other files too
    folder: Path
    words: set[str]  # of the spec, whose spelling the columns take
    notes: list[Note]
    columns_seen: list[str] = field(default_factory=list)

    def from_frame(self, frame: pd.DataFrame) -> Table:
        return self._typed(read_frame(frame), self._options(self.data), self.data.id, self.notes)

    def from_file(self, source: Source, place: str, id: str | None = None) -> Table:
        """`place` is where the spec names the file."""
        if source.path is None:
            alternative = ", or a [simulation]" if place == "data" else ""
            raise InputError(f"there is no source of data. Add `path` to [{place}]{alternative}.")
        path = self.folder / source.path
        options = self._options(source)
        notes: list[Note] = []
        with located(f"{place}.path"):
            raw = read_file(path, options, notes)
            with located(str(path)):
                table = self._typed(raw, options, id, notes)
        self.notes += [note.prefixed(f"{path.name}: ") for note in notes]
        if source is not self.data:
            _require_columns(source, place, table.columns)
        return table

    def require_typed_columns(self) -> None:
        """Each column of [data.types] must be in one of the files that were read."""
        _require_columns(self.data, "data", self.columns_seen)

    def _typed(self, raw: RawTable, options: Source, id: str | None, notes: list[Note]) -> Table:
        visits = list(map(visit_names, self.data.wide.columns if self.data.wide else ()))
        words = self.words | options.types.keys()
        table = typed(raw, options, notes, id=id, time=self.data.time, words=words, alike=visits)
        self.columns_seen += table.columns
        return table

    def _options(self, source: Source) -> Source:
        inherited = {
            key: getattr(source, key) or getattr(self.data, key) for key in ("encoding", "decimal", "dates")
        }
        return source.model_copy(update=inherited | {"types": self._types(source)})

    def _types(self, source: Source) -> dict[str, str]:
        """A job is looked up as it is written: 7.1 is not 7.10."""
        matrix = self.data.jobs and self.data.jobs.matrix
        job = {matrix.job: "text"} if matrix and source is not self.data else {}
        return job | self.data.types | source.types


def _require_columns(source: Source, place: str, columns: Collection[str]) -> None:
    for name in source.types:
        if name not in columns:
            raise InputError(f"{place}.types: there is no column '{name}'. {suggest(name, columns)}")
