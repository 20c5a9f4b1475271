"""From one row a person, with columns such as bmi_1990 and bmi_1992, to one row per person and period."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.people import FOLLOWED, LAST, File, exact_times, repeated
from cohortq.data.periods import runs, whole_periods
from cohortq.errors import InputError, Problems, counted, shown, suggest
from cohortq.readers.numbers import written
from cohortq.readers.table import Column, Table, Words, numbers
from cohortq.readers.text import as_words
from cohortq.spec.schema import Data, Wide
from cohortq.spec.words import EXACT_TIMES

VISIT = "visit"
_PLACE = "data.wide"
_NUMBERED = re.compile(r"(.*?)[_. ]?(\d+(?:\.\d+)?)")

_Visits = dict[float, str]  # for each period that has a visit, its column


def periods_from_visits(
    of_people: Table, data: Data, events: Collection[str], notes: list[Note], *, exact: bool = False
) -> Table:
    """`events` say how follow-up ended. Those that are not among the visits' columns stand on the last row.

    With `exact`, each row also says in which part of its period the person was followed.
    """
    wide = data.wide
    assert wide is not None and data.id and data.time
    file = File(of_people, "data", Problems(), notes)
    file.unique_ids(data.id)
    visits = {stub: _visits(stub, wide, of_people.columns) for stub in wide.columns}
    periods_of_visits = np.array(sorted({period for of_stub in visits.values() for period in of_stub}))
    measured = {stub: _stacked(file, of_stub, periods_of_visits) for stub, of_stub in visits.items()}
    file.refuse_taken(_PLACE, [data.time, FOLLOWED, LAST, VISIT, *wide.columns, *EXACT_TIMES * exact])
    enters, leaves = _follow_up(file, data, wide, periods_of_visits, measured, events)
    file.problems.raise_any()

    seen = np.array([~column.missing for column in measured.values()]).any(axis=0).reshape(-1, of_people.size)
    first_visit = np.where(seen.any(axis=0), periods_of_visits[seen.argmax(axis=0)], np.inf)
    enters = first_visit if enters is None else enters
    file.refuse(
        enters >= leaves, "there is no visit before the exit", "Remove those people, or name an `entry`."
    )
    file.problems.raise_any()
    owner, periods = runs(np.minimum(enters, first_visit), leaves)
    visit = np.searchsorted(periods_of_visits, periods).clip(max=len(periods_of_visits) - 1)
    is_visit = periods_of_visits[visit] == periods
    cell = visit * of_people.size + owner

    fixed = of_people.only(
        of_people.columns.keys() - {name for of_stub in visits.values() for name in of_stub.values()}
    )
    columns = repeated(fixed, owner, events, periods >= enters[owner])
    columns |= {data.time: numbers(periods), VISIT: numbers((is_visit & seen.ravel()[cell]).astype(float))}
    for stub, column in measured.items():
        between = 0.0 if stub in events else np.nan
        columns[stub] = _between_visits(column.take(cell), is_visit, between)
        if stub in wide.carry:
            columns[stub] = _carried_forward(stub, columns[stub], owner, notes)
    if exact:
        entry = enters if data.entry is None else file.times(data.entry) / wide.period
        exit = file.times(str(data.exit)) / wide.period
        columns |= exact_times(periods, entry[owner], exit[owner])
    return Table(columns, len(periods))


def visit_names(stub: str) -> re.Pattern[str]:
    """Its group is the visit's time."""
    return re.compile(rf"{re.escape(stub)}[_. ]?(\d+(?:\.\d+)?)", re.IGNORECASE)


def _visits(stub: str, wide: Wide, names: Collection[str]) -> _Visits:
    visits: _Visits = {}
    for name in names:
        ending = visit_names(stub).fullmatch(name)
        if ending is None:
            continue
        period = round(float(ending[1]) / wide.period, 9)
        if period % 1:
            raise InputError(
                f"{_PLACE}.period: the visit '{name}' is not at a multiple of {shown(wide.period)}. Shorten it."
            )
        if period in visits:
            raise InputError(
                f"{_PLACE}.columns: '{visits[period]}' and '{name}' are the same visit. Rename one."
            )
        visits[period] = name
    if not visits:
        stubs = [match[1] for name in names if (match := _NUMBERED.fullmatch(name))]
        raise InputError(
            f"{_PLACE}.columns: there is no column like '{stub}_1990' or '{stub}1'. {suggest(stub, stubs)}"
        )
    return visits


def _stacked(file: File, visits: _Visits, periods: Floats) -> Column:
    """Everybody's values at the first visit, then at the second, and so on."""
    columns = {name: file.column(name) for name in visits.values()}
    known = {name: column for name, column in columns.items() if not column.missing.all()} or columns
    model = next(
        (column for column in known.values() if isinstance(column.values, Words)), next(iter(known.values()))
    )
    for name, column in known.items():
        if (column.kind == "date", column.unit) != (
            model.kind == "date",
            model.unit,
        ) or column.value_labels not in ({}, model.value_labels):
            raise InputError(
                f"{_PLACE}.columns: '{name}' differs from the other visits in its type or its labels. See [data.types]."
            )
    nothing = np.full(file.table.size, np.nan)
    parts = [columns[visits[period]].values if period in visits else nothing for period in periods.tolist()]
    if not isinstance(model.values, Words):
        return replace(model, values=np.concatenate(cast(list[Floats], parts)), digit_format="")
    return replace(model, values=as_words(pa.concat_arrays(list(map(_text, parts)))))


def _text(values: Floats | Words) -> pa.Array:
    if isinstance(values, Words):
        return values.as_text()
    return written(values)


def _follow_up(
    file: File, data: Data, wide: Wide, periods: Floats, measured: dict[str, Column], events: Collection[str]
) -> tuple[Floats | None, Floats]:
    """Each person's first period at risk, if there is an entry, and the one after their last."""
    size = file.table.size
    if data.exit is None:
        if undated := sorted(name for name in events if name in file.table.columns):
            raise InputError(
                f"data.exit: '{undated[0]}' is one column, so it needs the time at which it happened. Name an `exit`."
            )
        seen = np.array([~column.missing for column in measured.values()]).any(axis=0).reshape(-1, size)
        last = np.where(seen, periods[:, np.newaxis], -np.inf).max(axis=0)
        for stub in (stub for stub in measured if stub in events):
            values = measured[stub].values
            if not isinstance(values, Words):
                happened = values.reshape(-1, size) == 1
                last = np.minimum(last, np.where(happened, periods[:, np.newaxis], np.inf).min(axis=0))
        return None, last + 1
    exit = file.times(data.exit) / wide.period
    entry = None if data.entry is None else file.times(data.entry) / wide.period
    span = max(periods[-1] - periods[0], 1)
    if not periods[0] < np.nanmedian(exit) < periods[-1] + 100 * span:
        raise InputError(
            f"data.exit: '{data.exit}' is typically {np.nanmedian(exit) * wide.period:.6g}, and the visits are from "
            f"{shown(periods[0] * wide.period)} to {shown(periods[-1] * wide.period)}. Give them on one scale."
        )
    if entry is None:
        return None, np.ceil(np.round(exit, 9))
    file.refuse(
        exit <= entry, "the exit is not after the entry", "Correct the times, or remove those people."
    )
    return whole_periods(entry, exit)


def _between_visits(column: Column, is_visit: Flags, value: float) -> Column:
    values = column.values
    if isinstance(values, Words):
        return replace(column, values=Words(np.where(is_visit, values.codes, -1), values.labels))
    return replace(column, values=np.where(is_visit, values, value))


def _carried_forward(stub: str, column: Column, owner: Ints, notes: list[Note]) -> Column:
    rows = np.arange(len(owner))
    latest = (
        pd.Series(rows).mask(column.missing).groupby(owner).ffill().fillna(pd.Series(rows)).to_numpy(np.int64)
    )
    if filled := np.count_nonzero(latest != rows):
        longest = counted((rows - latest).max(), "period")
        notes.append(
            information(f"'{stub}' is carried forward on {counted(filled, 'row')}, for {longest} at most.")
        )
    return column.take(latest)
