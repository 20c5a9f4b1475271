"""What job histories and wide files share: a file of people, whose rows are repeated for each period."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note
from cohortq.errors import InputError, Problems, counted, suggest
from cohortq.language.dates import digits_advice
from cohortq.language.scope import mend_for_code
from cohortq.readers.numbers import written
from cohortq.readers.table import Column, Table, Words, numbers
from cohortq.readers.text import numbers_of_labels
from cohortq.spec.words import EXACT_TIMES

FOLLOWED = "followed"
LAST = "last_period"


@dataclass
class File:
    """A table, with where the spec names it. Mistakes are gathered, and the notes of the columns used are kept."""

    table: Table
    place: str
    problems: Problems
    notes: list[Note]

    def column(self, name: str) -> Column:
        if name not in self.table.columns:
            raise InputError(
                f"{self.place}: there is no column '{name}'. {suggest(name, self.table.columns)}"
            )
        column = self.table.columns[name]
        if column.fault:
            raise InputError(f"{self.place}: {column.fault}")
        self.notes += [note for note in column.notes if note not in self.notes]
        return column

    def numbers(self, name: str, mend: str | None = "Fill it in.") -> Floats:
        """Without a `mend`, values may be missing."""
        column = self.column(name)
        values = column.values
        if isinstance(values, Words):
            values = self._numbers_of_text(name, column, values)
        if mend is not None:
            self.refuse(np.isnan(values), f"'{name}' is missing", mend)
            self.refuse(np.isinf(values), f"'{name}' is infinite", "Correct it.")
        return values

    def _numbers_of_text(self, name: str, column: Column, words: Words) -> Floats:
        values = numbers_of_labels(column)
        if (codes := np.isnan(values)).any():
            code = words.labels[words.codes[words.rows_with(codes)[0]]]
            mend = mend_for_code(name, code, can_derive=False)
            raise InputError(
                f"{self.place}: column '{name}' must hold numbers or dates: {words.first_with(codes)}. {mend}"
            )
        return np.append(values, np.nan)[words.codes]

    def times(self, name: str, mend: str | None = "Fill it in.") -> Floats:
        if form := self.column(name).digit_format:
            raise InputError(f"{self.place}: '{name}' has {digits_advice(form)}")
        return self.numbers(name, mend)

    def keys(self, name: str) -> pd.Index:
        """As text, exactly, so that 7 in one file meets 7 in another even where other ids there are not numbers."""
        values = self.column(name).values
        if isinstance(values, Words):
            return pd.Index(np.array([*values.labels, ""], dtype=object)[values.codes])
        return pd.Index(written(values).fill_null("").to_numpy(zero_copy_only=False))

    def refuse(self, bad: Flags, fault: str, mend: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            self.problems.add(
                f"{self.place}: {fault} on {counted(len(rows), 'row')} (first data row {rows[0] + 1}). {mend}"
            )

    def unique_ids(self, name: str) -> pd.Index:
        ids = self.keys(name)
        self.refuse(
            ids.duplicated() | (ids == ""), f"'{name}' is repeated or missing", "Keep one row a person."
        )
        return ids

    def refuse_taken(self, place: str, made: Iterable[str]) -> None:
        taken = set(self.table.columns)
        for name in made:
            if name in taken:
                self.problems.add(
                    f"{place}: building periods makes a column '{name}', which exists already. Rename one."
                )
            taken.add(name)


def repeated(people: Table, owner: Ints, events: Collection[str], followed: Flags) -> dict[str, Column]:
    """The people's columns on each of their periods, whose `owner`s are in order. Events stand on the last."""
    last = np.append(np.diff(owner) != 0, True)
    columns = {}
    for name, column in people.columns.items():
        columns[name] = column = column.take(owner)
        if name in events and not isinstance(column.values, Words):
            columns[name] = replace(column, values=np.where(last, column.values, 0.0))
    return columns | {FOLLOWED: numbers(followed.astype(float)), LAST: numbers(last.astype(float))}


def exact_times(periods: Floats, entry: Floats, exit: Floats) -> dict[str, Column]:
    """The part of each row's period that lies between its person's `entry` and `exit`, which are in periods."""
    parts = (np.clip(time, periods, periods + 1) for time in (entry, exit))
    return dict(zip(EXACT_TIMES, map(numbers, parts), strict=True))
