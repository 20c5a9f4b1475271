"""The one form that all data take: columns that are each a number, a date, a category or text."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note

Kind = Literal["number", "date", "category", "text"]


@dataclass(frozen=True)
class Words:
    codes: Ints  # positions in `labels`; -1 is missing
    labels: list[str]  # sorted

    def as_text(self) -> pa.Array:
        """Each row's label, or null."""
        return pa.array(self.labels, pa.large_string()).take(pa.array(self.codes, mask=self.codes < 0))

    def counts(self) -> Ints:
        """Of each label."""
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def rows_with(self, chosen: Flags | list[bool]) -> Ints:
        """`chosen` is over the labels."""
        return np.flatnonzero(np.append(chosen, False).astype(bool)[self.codes])

    def first_with(self, chosen: Flags | list[bool]) -> str:
        """For a message."""
        row = self.rows_with(chosen)[0]
        return f"data row {row + 1} has '{self.labels[self.codes[row]][:60]}'"


@dataclass(frozen=True)
class Column:
    kind: Kind
    values: Floats | Words  # a date is a year with a fraction. A category's levels are words or numbers
    value_labels: Mapping[str, float] = field(default_factory=dict)
    first_level: str | None = None  # of a factor, in its own program
    unit: str = ""  # of a duration
    digit_format: str = ""  # of numbers that would all be dates in this format, such as %Y%m%d
    decimal: str = "."  # in text: the mark of those cells that are numbers, or "" if that is in doubt
    mostly_numbers: bool = False  # text that stands for its numbers in a formula
    fault: str = ""  # why it is an error to use it
    label: str = ""  # what the file says that it is
    # These two serve while a file is read, and are not stored.
    notes: tuple[Note, ...] = ()  # for a study that uses the column
    counts: Floats | None = None  # the numbers that a file holds a date or a duration as

    @property
    def meaning(self) -> dict[str, Any]:
        """All that is stored beside the values."""
        stored = (name for name in self.__dataclass_fields__ if name not in ("values", "notes", "counts"))
        # Without a label it is as it was stored before there were any, and so has the same digest.
        return {name: getattr(self, name) for name in stored if name != "label" or self.label}

    @property
    def missing(self) -> Flags:
        return self.values.codes < 0 if isinstance(self.values, Words) else np.isnan(self.values)

    def take(self, rows: Ints | Flags) -> "Column":
        values = self.values
        taken = Words(values.codes[rows], values.labels) if isinstance(values, Words) else values[rows]
        return replace(self, values=taken, counts=None)

    def noting(self, note: Note) -> "Column":
        return replace(self, notes=(*self.notes, note))

    def digest(self, name: str) -> str:
        """Depends on the values and their meaning, not on the file's format or a library's version."""
        values = self.values
        labels = values.labels if isinstance(values, Words) else None
        digest = hashlib.sha256(json.dumps([name, self.meaning, labels], sort_keys=True).encode())
        array = values.codes.astype("<i8") if isinstance(values, Words) else values.astype("<f8", copy=False)
        digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def numbers(values: Floats, **meaning: Any) -> Column:
    """With one bit pattern for NaN, and one for 0."""
    values = values + np.float64(0)
    values[np.isnan(values)] = np.nan
    return Column("number", values, **meaning)


def unusable(size: int, fault: str) -> Column:
    return Column("number", np.full(size, np.nan), fault=fault)


@dataclass(frozen=True)
class Table:
    columns: dict[str, Column]
    size: int
    stored_as: str | None = (
        None  # the hash of one that was stored in the first format, which hashed otherwise
    )

    @cached_property
    def digests(self) -> dict[str, str]:
        return {name: column.digest(name) for name, column in self.columns.items()}

    @property
    def content_hash(self) -> str:
        return self.stored_as or hash_of(self.digests)

    def only(self, names: Collection[str]) -> "Table":
        return Table({name: column for name, column in self.columns.items() if name in names}, self.size)


def hash_of(digests: Mapping[str, str]) -> str:
    return hashlib.sha256(" ".join(digests.values()).encode()).hexdigest()
