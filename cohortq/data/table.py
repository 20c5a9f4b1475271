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
import pyarrow.parquet

from cohortq.arrays import Floats, Ints
from cohortq.errors import InputError, counted
from cohortq.language.checker import YES_NO

_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[iI]nf(inity)?")
_NUMBER_LIKE = re.compile(r"[-+\u2212(]?[$€£]?\s*[0-9][0-9\s,.'\u2019]*([eE][-+]?[0-9]+)?\s*[%$€£)]?")
_RANGE = re.compile(r"[0-9]+ ?(\+|- ?[0-9]+|or more)|>=? ?[0-9]+")
_DATE = re.compile(r"[0-9]{1,4}([-/.])([0-9]{1,2}|[A-Za-z]{3})\1[0-9]{2,4}([ T][0-9:.+Z-]+)?")


@dataclass(frozen=True)
class Words:
    codes: Ints  # positions in `labels`; -1 is missing
    labels: list[str]  # sorted


@dataclass(frozen=True)
class Table:
    columns: dict[str, Floats | Words]
    size: int

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, id: str | None = None) -> "Table":
        """Ids stay text if numbers would merge two of them, as with 7 and 007."""
        names = [unicodedata.normalize("NFC", str(name).strip()) for name in frame.columns]
        if repeated := [name for name in names if name and names.count(name) > 1]:
            raise InputError(f"two columns are named '{repeated[0]}'. Rename one.")
        columns = {name: _column(frame.iloc[:, k], name == id) for k, name in enumerate(names) if name}
        blank = np.ones(len(frame), dtype=bool)
        for values in columns.values():
            blank &= values.codes < 0 if isinstance(values, Words) else np.isnan(values)
        if blank.all():
            raise InputError("the data have no rows. Check that this is the right file.")
        if blank.any():  # rows of empty cells, as spreadsheets leave them
            return cls.from_frame(frame[~blank], id)
        return cls(columns, len(frame))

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

    def near_duplicates(self, name: str) -> Iterator[str]:
        """Levels that differ only in case or punctuation are more often a slip than two levels."""
        seen: dict[str, str] = {}
        for label in getattr(self.columns.get(name), "labels", ()):
            plain = re.sub(r"[\s._]", "", unicodedata.normalize("NFKC", label).casefold())
            if (other := seen.setdefault(plain, label)) != label:
                yield f"column '{name}' has both '{other}' and '{label}', which count as different levels."
                return

    def to_parquet(self) -> bytes:
        arrays = {
            name: pa.array(values.labels, pa.string()).take(pa.array(values.codes, mask=values.codes < 0))
            if isinstance(values, Words)
            else pa.array(values)
            for name, values in self.columns.items()
        }
        buffer = io.BytesIO()
        pyarrow.parquet.write_table(pa.table(arrays), buffer, compression="zstd")
        return buffer.getvalue()

    @classmethod
    def from_parquet(cls, content: bytes) -> "Table":
        table = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False)
        columns: dict[str, Floats | Words] = {}
        for name, values in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_floating(values.type):
                columns[name] = values.to_numpy()
            else:
                codes, labels = pd.factorize(values.to_pandas(), sort=True)
                columns[name] = Words(codes.astype(np.int64), list(labels))
        return cls(columns, table.num_rows)


def _column(series: pd.Series, is_id: bool) -> Floats | Words:
    kind = series.dtype.kind
    if kind in "bf" or (kind in "iu" and not (series.abs() > 2**53).any()):
        numbers: Floats = series.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isnan(numbers), np.nan, numbers + 0.0)  # one bit pattern for NaN, and one for 0
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # cells that hold lists or the like
        codes, distinct = pd.factorize(series.astype(str))
    cells = [unicodedata.normalize("NFC", str(value).strip()) for value in distinct]
    present = {cell for cell in cells if cell not in _MISSING}
    if not is_id and all(cell.casefold() in YES_NO for cell in present):
        return np.array([*(YES_NO.get(cell.casefold(), np.nan) for cell in cells), np.nan])[codes]
    if all(map(_NUMBER.fullmatch, present)):
        value = {cell: float(cell) + 0.0 for cell in present}
        if not is_id or len(set(value.values())) == len(value):
            return np.array([*(value.get(cell, np.nan) for cell in cells), np.nan])[codes]
    position = {label: k for k, label in enumerate(sorted(present))}
    return Words(
        np.array([*(position.get(cell, -1) for cell in cells), -1], dtype=np.int64)[codes], list(position)
    )


def why_unusable(name: str, words: Words) -> str | None:
    """Numbers or dates that could not be read must not pass for categories."""
    used = np.bincount(words.codes + 1, minlength=len(words.labels) + 1)[1:]
    if all(map(_DATE.fullmatch, words.labels)):
        return (
            f"column '{name}' holds dates, such as '{words.labels[0]}'. Give it as an age or a time instead."
        )
    alike = np.array(
        [bool(_NUMBER_LIKE.fullmatch(label) or _NUMBER.fullmatch(label)) for label in words.labels]
    )
    flags = np.array([label.casefold() in YES_NO for label in words.labels])
    stray = np.array([not _NUMBER.fullmatch(label) for label in words.labels])
    # A few numbers beside ranges are categories: 0, 1, 2-4, 5+.
    ranges = np.array([bool(_RANGE.fullmatch(label)) for label in words.labels])
    if not stray.any() or (len(words.labels) <= 12 and ranges[stray].all()):
        return None
    if not alike.any() or used[alike | flags].sum() < 0.5 * used.sum():
        return None
    rows = np.flatnonzero(np.append(stray, False)[words.codes])
    return (
        f"column '{name}' holds numbers, except on {counted(len(rows), 'row')}: data row {rows[0] + 1} has "
        f"'{words.labels[words.codes[rows[0]]]}'. Write numbers as 1234.5, and leave missing values empty or NA."
    )
