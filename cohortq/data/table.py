"""The one form that all data take, from a file or a DataFrame: columns of numbers, and columns of text."""

import hashlib
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from cohortq.arrays import Floats
from cohortq.data import cells
from cohortq.data.cells import Words
from cohortq.errors import InputError, counted
from cohortq.notes import Note, information, warning
from cohortq.spec.schema import Source


@dataclass(frozen=True)
class Table:
    columns: dict[str, Floats | Words]
    size: int
    dates: frozenset[str] = frozenset()  # the columns that were dates, and are now in years

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        id: str | None = None,
        options: Source | None = None,
        notes: list[Note] | None = None,
    ) -> "Table":
        """Ids stay text if numbers would merge two of them, as with 7 and 007."""
        options, notes = options or Source(), [] if notes is None else notes
        names = [unicodedata.normalize("NFC", str(name).strip()) for name in frame.columns]
        if repeated := [name for name in names if name and names.count(name) > 1]:
            raise InputError(f"two columns are named '{repeated[0]}'. Rename one.")
        series = {name: frame.iloc[:, k] for k, name in enumerate(names) if name}
        texts = {name: cells.as_text(values) for name, values in series.items() if _is_text(values)}
        decimal = options.decimal or cells.decimal_mark(text for name, text in texts.items() if name != id)
        columns: dict[str, Floats | Words] = {}
        dates, blank = set(), np.ones(len(frame), dtype=bool)
        for name, values in series.items():
            if name in texts:
                column = _from_text(
                    texts.pop(name),
                    name == id,
                    None if name == id else decimal,
                    frame.attrs.get("delimiter") == ";",
                )
                if (
                    isinstance(column, Words)
                    and name != id
                    and (years := cells.as_dates(column, options.dates)) is not None
                ):
                    column = years
                    dates.add(name)
            elif values.dtype.kind == "M":
                column = _canonical(cells.in_years(pd.to_datetime(values)))
                dates.add(name)
            else:
                column = _canonical(values.to_numpy(dtype=float, na_value=np.nan))
            columns[name] = column
            blank &= column.codes < 0 if isinstance(column, Words) else np.isnan(column)
        if blank.all():
            raise InputError("the data have no rows. Check that this is the right file.")
        if blank.any():
            notes.append(information(f"{counted(blank.sum(), 'row')} with every cell empty left out."))
            columns = {
                n: Words(c.codes[~blank], c.labels) if isinstance(c, Words) else c[~blank]
                for n, c in columns.items()
            }
        _refuse_totals(next(iter(columns.values())), int(np.flatnonzero(~blank)[-1]))
        return cls(columns, int((~blank).sum()), frozenset(dates))

    @cached_property
    def content_hash(self) -> str:
        """Depends on the values alone, not on the file's format or a library's version."""
        digest = hashlib.sha256()
        for name, values in self.columns.items():
            text = isinstance(values, Words)
            digest.update(json.dumps([name, self.size, getattr(values, "labels", None)]).encode())
            array = values.codes if isinstance(values, Words) else values
            digest.update(array.astype("<i8" if text else "<f8").tobytes())
        return digest.hexdigest()

    def near_duplicates(self, name: str) -> Iterator[Note]:
        """Levels that differ only in case or punctuation are more often a slip than two levels."""
        alike: dict[str, list[str]] = {}
        for label in getattr(self.columns.get(name), "labels", ()):
            plain = re.sub(r"[\s._]", "", unicodedata.normalize("NFKC", label).casefold())
            alike.setdefault(plain, []).append(f"'{label}'")
        if sets := [" and ".join(labels) for labels in alike.values() if len(labels) > 1]:
            more = f"; and {len(sets) - 10} more such" if len(sets) > 10 else ""
            yield warning(
                f"column '{name}' has both {'; '.join(sets[:10])}{more}, which count as different levels."
            )

    def to_parquet(self) -> bytes:
        arrays = {
            name: pa.array(values.labels, pa.string()).take(pa.array(values.codes, mask=values.codes < 0))
            if isinstance(values, Words)
            else pa.array(values)
            for name, values in self.columns.items()
        }
        buffer = io.BytesIO()
        pyarrow.parquet.write_table(pa.table(arrays), buffer, compression="zstd")
        pa.default_memory_pool().release_unused()
        return buffer.getvalue()

    @classmethod
    def from_parquet(cls, content: bytes) -> "Table":
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        columns: dict[str, Floats | Words] = {}
        for k, name in enumerate(file.schema_arrow.names):  # one at a time, so that none is held twice
            values = file.reader.read_column(k)
            if pa.types.is_floating(values.type):
                columns[name] = np.array(
                    values.to_numpy()
                )  # our own memory, which the kernels can use as it is
            else:
                codes, labels = pd.factorize(values.to_pandas(), sort=True)
                columns[name] = Words(codes.astype(np.int64), list(labels))
        pa.default_memory_pool().release_unused()
        return cls(columns, file.metadata.num_rows)


def _refuse_totals(first: Floats | Words, last_row: int) -> None:
    """A spreadsheet's last line must not pass for a person."""
    if isinstance(first, Words) and (code := first.codes[-1]) >= 0:
        label = first.labels[code]
        if (
            re.fullmatch(r"(?i)((grand )?totals?|sum|mean|average):?", label)
            and (first.codes == code).sum() == 1
        ):
            raise InputError(
                f"data row {last_row + 1} begins with '{label}', so it seems to sum up the others. Remove it."
            )


def _is_text(series: pd.Series) -> bool:
    kind = series.dtype.kind
    return kind not in "bfM" and not (kind in "iu" and not (series.abs() > 2**53).any())


def _canonical(numbers: Floats) -> Floats:
    """One bit pattern for NaN, and one for 0."""
    return np.where(np.isnan(numbers), np.nan, numbers) + 0.0


def _from_text(text: pa.Array, is_id: bool, decimal: str | None, doubt_points: bool) -> Floats | Words:
    numbers = cells.as_numbers(text, decimal, doubt_points=doubt_points)
    if numbers is not None and (
        not is_id or len(pd.unique(numbers[~np.isnan(numbers)])) == pc.count_distinct(text).as_py()
    ):
        return _canonical(numbers)
    words = cells.as_words(text)
    return words if is_id or (flags := cells.as_flags(words)) is None else flags
