"""Settling each column's one type."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.errors import InputError, counted, located
from cohortq.readers.dates import digit_format
from cohortq.readers.limits import check_size
from cohortq.readers.names import column_names
from cohortq.readers.numbers import any_match, matching, plain_numbers, proven_mark, written
from cohortq.readers.overrides import overridden
from cohortq.readers.raw import Cells, Factor, RawTable
from cohortq.readers.table import Column, Table, Words, numbers
from cohortq.readers.text import Conventions, as_words, in_one_piece, text_column, trimmed
from cohortq.spec.schema import Source

_LAST_LIKELY_YEAR = 2300
_ROWS_TO_RELEASE = 1_000_000  # Arrow keeps the memory of text that it has freed, unless it is told
_WHOLE_AND_EXACT = r"^(0|-?[1-9][0-9]{0,14})$"


def typed(
    raw: RawTable,
    options: Source,
    notes: list[Note],
    *,
    id: str | None = None,
    time: str | None = None,
    words: Collection[str] = (),
    alike: Sequence[re.Pattern[str]] = (),
) -> Table:
    """`words` are those of the spec, whose spelling columns take. The raw table is emptied, to free its text.

    Columns whose names match one pattern of `alike` hold the same thing, and are read as one.
    """
    check_size(0, len(raw.names))
    names = column_names(raw, words, notes)
    conventions = Conventions(options.decimal, options.dates, raw.delimiter, _usual_mark(raw, names, id))
    for pattern in alike:
        positions = [
            k for k, name in enumerate(names) if pattern.fullmatch(name) and name not in options.types
        ]
        _read_as_one(raw, names, positions, conventions)
    columns: dict[str, Column] = {}
    for name, in_the_file in zip(names, raw.names, strict=False):
        cells = raw.columns.pop(0)
        if not name:
            continue
        if name in options.types and not (name == id and options.types[name] == "text"):
            with located(f"types.{name}"):
                column = overridden(
                    name, cells, _column(name, cells, conventions), options.types[name], conventions
                )
        elif name == id:
            column = _ids(name, cells)
        else:
            column = _column(name, cells, conventions)
        if name == time and column.counts is not None:  # months or days that are counted are periods already
            column = numbers(column.counts)
        if (label := " ".join(raw.labels.get(in_the_file, "").split())) not in ("", in_the_file):
            column = replace(column, label=label)
        _add(columns, name, column)
        if len(column.missing) > _ROWS_TO_RELEASE:
            del cells
            pa.default_memory_pool().release_unused()
    return _without_empty_rows(columns, notes)


def _read_as_one(raw: RawTable, names: list[str], positions: list[int], conventions: Conventions) -> None:
    """Or 'Yes' would be 1 at a visit with only yes and no, and a word at one that also has 'Unknown'."""
    untyped = {k: cells for k in positions if not isinstance(cells := raw.columns[k], Column)}
    if len(untyped) < 2:
        return
    texts = [trimmed(cells.text if isinstance(cells, Factor) else cells) for cells in untyped.values()]
    joined = pa.concat_arrays([in_one_piece(text).cast(pa.large_string()) for text in texts])
    first, *_, last = untyped
    model = untyped[first]
    name = f"{names[first]} to {names[last]}"
    if isinstance(model, Factor):
        column = _category(name, Factor(joined, model.first_level), conventions)
    else:
        column = text_column(name, joined, conventions)
    if column.fault:  # each column then says for itself which of its rows is at fault
        return
    for k, rows in zip(untyped, np.split(np.arange(len(joined)), len(untyped)), strict=True):
        raw.columns[k] = column.take(rows)


def _usual_mark(raw: RawTable, names: list[str], id: str | None) -> str | None:
    marks: set[str | None] = set()
    for name, cells in zip(names, raw.columns, strict=True):
        if name != id and not isinstance(cells, Column | Factor):
            marks.add(proven_mark(pc.unique(trimmed(cells[:20_000]))))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


def _column(name: str, cells: Cells, conventions: Conventions) -> Column:
    if isinstance(cells, Factor):
        return _category(name, cells, conventions)
    column = cells if isinstance(cells, Column) else text_column(name, cells, conventions)
    if column.unit:
        return column.noting(information(f"column '{name}' is a duration, and is read in {column.unit}."))
    if column.kind == "date" and not isinstance(column.values, Words):
        return _with_codes_noted(name, column, column.values)
    if column.kind == "number" and not isinstance(column.values, Words):
        return replace(column, digit_format=digit_format(column.values))
    return column


def _with_codes_noted(name: str, column: Column, dates: Floats) -> Column:
    if not len(rows := np.flatnonzero(dates > _LAST_LIKELY_YEAR)):
        return column
    return column.noting(
        warning(
            f"column '{name}' is in the year {int(dates[rows[0]])} on {counted(len(rows), 'row')} (first data row "
            f"{rows[0] + 1}). If that is a code for no date, leave those cells empty, or cap them with min()."
        )
    )


def _category(name: str, factor: Factor, conventions: Conventions) -> Column:
    """Two levels that are 1 apart, such as no and yes, stay a number: a model makes the same of both."""
    text = trimmed(factor.text)
    column = text_column(name, text, conventions)
    if column.kind == "date" or column.fault:
        return column
    if not isinstance(column.values, Words):
        levels = np.unique(column.values[~column.missing])
        if len(levels) > 2 and len((words := as_words(text)).labels) > len(levels):
            return Column("category", words, first_level=factor.first_level)  # such as 01 and 1
        if len(levels) < 2 or (len(levels) == 2 and np.ptp(levels) == 1):
            return replace(column, first_level=factor.first_level)
    return replace(column, kind="category", first_level=factor.first_level, mostly_numbers=False)


def _ids(name: str, cells: Cells) -> Column:
    """Whole numbers, where a float holds them exactly and they are written plainly. Otherwise text, as written."""
    notes: tuple[Note, ...] = ()
    if isinstance(cells, Column):
        if cells.fault or isinstance(cells.values, Words):
            return cells
        values = cells.values[~cells.missing]
        if not (values % 1).any() and np.abs(values).max(initial=0) < 1e15:
            return numbers(cells.values)
        if np.abs(values).max() > 2**53:
            message = f"the ids in '{name}' are floats above 2^53, so the file may have rounded two into one."
            notes = (warning(f"{message} Save them as text."),)
        text = written(cells.values)
    else:
        text = trimmed(cells.text if isinstance(cells, Factor) else cells)
    if any_match(text[:100], r"^[0-9]+\.0$"):  # as pandas writes a column that once had a missing value
        text = pc.replace_substring_regex(text, r"^([0-9]+)\.0$", r"\1")
    if (
        pc.all(matching(text, _WHOLE_AND_EXACT)).as_py() is not False
        and (whole := plain_numbers(text)) is not None
    ):
        return numbers(whole)
    return Column("text", as_words(text), notes=notes)


def _add(columns: dict[str, Column], name: str, column: Column) -> None:
    """Two different columns of one name are an error only for a study that uses that name."""
    if name not in columns:
        columns[name] = column
    elif columns[name].digest(name) != column.digest(name):
        columns[name] = replace(columns[name], fault=f"two columns are named '{name}'. Rename one.")
        copy = 2
        while f"{name} ({copy})" in columns:
            copy += 1
        columns[f"{name} ({copy})"] = column


def _without_empty_rows(columns: dict[str, Column], notes: list[Note]) -> Table:
    empty = np.ones(1, dtype=bool)
    for column in columns.values():
        empty = empty & column.missing
    if empty.all():
        raise InputError("the data have no rows. Check that this is the right file.")
    _refuse_totals(next(iter(columns.values())), int(np.flatnonzero(~empty)[-1]))
    if empty.any():
        notes.append(information(f"{counted(empty.sum(), 'row')} with every cell empty left out."))
        columns = {name: column.take(~empty) for name, column in columns.items()}
    return Table(
        {name: replace(column, counts=None) for name, column in columns.items()}, int((~empty).sum())
    )


def _refuse_totals(first: Column, last_row: int) -> None:
    """A spreadsheet's last line must not pass for a person."""
    words = first.values
    if isinstance(words, Words) and (code := words.codes[last_row]) >= 0:
        label = words.labels[code]
        if re.fullmatch(r"(?i)((grand )?totals?|sum|mean|average):?", label) and words.counts()[code] == 1:
            raise InputError(
                f"data row {last_row + 1} begins with '{label}', so it seems to sum up the others. Remove it."
            )
