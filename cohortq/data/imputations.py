"""`imputation`: the rows of each imputed copy in a stacked table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.columns import fetch
from cohortq.errors import InputError, shown
from cohortq.language.scope import Scope
from cohortq.readers.table import Table
from cohortq.spec.schema import Data

_USUAL_NAMES = {".imp", "imp", "_mi_m", "_mj", "_imputation_", "imputation_", "imputation"}
_MOST_COPIES = 1000


class Copy(NamedTuple):
    rows: Ints | None  # of the table. None is all
    person: Ints  # of those rows. A person has the same number in every copy


def copies_in(table: Table, scope: Scope, data: Data, person: Ints) -> list[Copy]:
    """`person` numbers the ids of the whole table."""
    if data.imputation is None:
        return [Copy(None, person)]
    number = _copy_numbers(table, scope, data.imputation)
    numbers = np.unique(number[number > 0])
    if not 2 <= len(numbers) <= _MOST_COPIES:
        raise InputError(
            f"Rubin's rules take 2 to {_MOST_COPIES:,} imputed copies, and '{data.imputation}' numbers "
            f"{len(numbers):,}. Name the column that says which copy a row is in."
        )
    copies = []
    of_first = None
    for k in numbers:
        rows = np.flatnonzero(number == k)
        people, renumbered = np.unique(person[rows] if data.id else np.arange(len(rows)), return_inverse=True)
        of_first = people if of_first is None else of_first
        if not np.array_equal(people, of_first):
            raise InputError(
                f"copy {shown(k)} has {len(people):,} people, who are not the {len(of_first):,} of copy "
                f"{shown(numbers[0])}. Give each person one `id` in all copies, and select people with `where`."
            )
        copies.append(Copy(rows, renumbered))
    return copies


def _copy_numbers(table: Table, scope: Scope, name: str) -> Floats:
    scope.require_number(name)
    number = fetch(table, scope, name, None)
    with np.errstate(invalid="ignore"):
        bad = np.flatnonzero(~((number >= 0) & (number % 1 == 0)))
    if len(bad):
        raise InputError(
            f"'{name}' is not a whole number on data row {bad[0] + 1}. Number the copies from 1, and the original 0."
        )
    return number


def complete_original(table: Table, data: Data) -> Iterator[Note]:
    """Copy 0 is left out, as the data before imputation."""
    number = table.columns[data.imputation].values if data.imputation in table.columns else None
    if not isinstance(number, np.ndarray) or not (number == 0).any() or not (number > 0).any():
        return
    if all(
        column.missing[number == 0].mean() <= column.missing[number > 0].mean()
        for column in table.columns.values()
    ):
        yield warning(
            f"copy 0 has no missing value that the others lack, but is left out as the original. If it is an imputed "
            f"copy, number '{data.imputation}' from 1."
        )


def unnamed_copies(table: Table, data: Data) -> Iterator[Note]:
    """With an `id`, stacked copies show as repeated people. Without one they would pass for a larger cohort."""
    if data.imputation or data.id:
        return
    for name, column in table.columns.items():
        if name.casefold() in _USUAL_NAMES and isinstance(column.values, np.ndarray):
            sizes = np.unique(column.values, return_counts=True)[1]
            if len(sizes) > 1 and sizes.min() == sizes.max() > 1:
                yield warning(
                    f"'{name}' seems to number imputed copies. As one cohort they give intervals that are far too "
                    f'narrow. Set imputation = "{name}" in [data].'
                )
