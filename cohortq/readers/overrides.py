"""[data.types]: a column's type as the user gives it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cohortq.common.notes import warning
from cohortq.errors import InputError, counted
from cohortq.language.calendar import SECONDS_A_DAY, written_date
from cohortq.readers.dates import as_dates, from_seconds, in_format
from cohortq.readers.numbers import written
from cohortq.readers.raw import Cells, Factor
from cohortq.readers.table import Column, Words, numbers
from cohortq.readers.text import Conventions, as_words, numbers_of_labels, trimmed

_DAY_OF_1970 = {"excel": 25_569, "sas": 3653, "stata": 3653}  # in each program's day numbers


def overridden(name: str, cells: Cells, read: Column, kind: str, conventions: Conventions) -> Column:
    """`read` is the column as it would be without the override."""
    if read.fault and not isinstance(read.values, Words) and read.counts is None:
        raise InputError(read.fault)
    if kind == "text":
        return Column("text", _words(cells, read), decimal=read.decimal)
    if kind == "category":
        values = read.values if read.kind != "date" else _words(cells, read)
        return Column("category", values, read.value_labels, read.first_level, notes=read.notes)
    if kind == "number":
        return _as_numbers(name, read)
    form = kind.removeprefix("date").removeprefix(":")
    if form in _DAY_OF_1970:
        return _from_day_numbers(read, form)
    if isinstance(cells, Column) and cells.kind == "date":
        return read
    if form:
        return in_format(_words(cells, read), form)
    if read.digit_format == "%Y%m%d":
        return in_format(_words(cells, read), read.digit_format)
    dates = as_dates(name, _words(cells, read), conventions.dates)
    if dates is None:
        raise InputError(
            'these are not written as dates usually are. Give a format, as in "date:%Y%m%d" or "date:excel".'
        )
    if dates.fault:
        raise InputError(dates.fault)
    return dates


def _words(cells: Cells, read: Column) -> Words:
    """The cells as the file has them."""
    if not isinstance(cells, Column):
        return as_words(trimmed(cells.text if isinstance(cells, Factor) else cells))
    if isinstance(read.values, Words):
        return read.values
    words = as_words(written(read.values))
    if read.kind != "date":
        return words
    days = pa.array([written_date(float(label)) for label in words.labels])
    return as_words(days.take(pa.array(words.codes, mask=words.codes < 0)))


def _as_numbers(name: str, read: Column) -> Column:
    words = read.values
    if not isinstance(words, Words):
        return numbers(words if read.counts is None else read.counts, value_labels=read.value_labels)
    values = numbers_of_labels(read)
    if not read.decimal:
        raise InputError('its decimal mark is in doubt. Set `decimal` to "," or "." in [data].')
    if np.isnan(values).all():
        raise InputError(
            f"none of it is a number: {words.first_with(np.isnan(values))}. Choose another type."
        )
    column = numbers(np.append(values, np.nan)[words.codes])
    if not (codes := np.isnan(values)).any():
        return column
    rows = counted(len(words.rows_with(codes)), "row")
    return column.noting(
        warning(f"column '{name}' is no number on {rows}, and is missing there: {words.first_with(codes)}.")
    )


def _from_day_numbers(read: Column, program: str) -> Column:
    days = read.values
    if isinstance(days, Words) or read.kind == "date":
        raise InputError(
            f'"date:{program}" is for day numbers, and this column has dates or words. Choose another type.'
        )
    dates = from_seconds((days - _DAY_OF_1970[program]) * SECONDS_A_DAY)
    assert not isinstance(dates.values, Words)
    if (far := np.flatnonzero((dates.values < 1700) | (dates.values > 2200))).size:
        raise InputError(
            f"data row {far[0] + 1} would be in the year {dates.values[far[0]]:.0f}. Choose another format."
        )
    return replace(dates, notes=read.notes)
