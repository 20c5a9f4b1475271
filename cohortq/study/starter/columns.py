"""What can be said of a column without knowing what it means."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.errors import shown
from cohortq.language.calendar import written_date
from cohortq.readers.table import Column, Words

_LEVELS_SHOWN = 5
_RESERVED = ("and", "or", "not", "in", "true", "false")


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    column: Column

    @cached_property
    def values(self) -> Floats:
        """Text is given by its codes."""
        values = self.column.values
        return np.where(values.codes < 0, np.nan, values.codes) if isinstance(values, Words) else values

    @cached_property
    def distinct(self) -> Floats:
        return np.unique(self.values[~np.isnan(self.values)])

    @property
    def missing(self) -> int:
        return int(np.isnan(self.values).sum())

    @property
    def is_text(self) -> bool:
        return isinstance(self.column.values, Words)

    @property
    def is_number(self) -> bool:
        return self.column.kind == "number"

    @property
    def is_whole(self) -> bool:
        return self.is_number and not (self.distinct % 1).any()

    @property
    def is_indicator(self) -> bool:
        return self.is_number and self.distinct.tolist() == [0, 1]

    @property
    def written(self) -> str:
        """As an expression must have it."""
        is_plain = re.fullmatch(r"[^\W\d]\w*", self.name) and self.name not in _RESERVED
        return self.name if is_plain else f"`{self.name}`"

    def level(self, value: float) -> str:
        """As the file has it."""
        values = self.column.values
        if isinstance(values, Words):
            return values.labels[int(value)]
        return next(
            (label for label, code in self.column.value_labels.items() if code == value), shown(value)
        )

    def equals(self, value: float) -> str:
        """The condition that it has this value."""
        return (
            f"{self.written} == {self.level(value)!r}"
            if self.is_text
            else f"{self.written} == {shown(value)}"
        )

    def is_named(self, pattern: str) -> bool:
        """Whether a word of its name, or the whole, matches."""
        words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)", self.name)
        return any(re.fullmatch(pattern, word, re.IGNORECASE) for word in (*words, self.name))

    def summary(self) -> str:
        if self.column.fault:
            return f"cannot be used: {self.column.fault}"
        if len(self.distinct) <= _LEVELS_SHOWN:
            return ", ".join(self.level(value)[:20] for value in self.distinct.tolist())
        if self.is_text:
            return f"{len(self.distinct):,} different"
        ends = self.distinct[[0, -1]].tolist()
        is_date = self.column.kind == "date"
        return " to ".join(
            written_date(end) if is_date and 1000 < end < 9999 else f"{end:.6g}" for end in ends
        )
