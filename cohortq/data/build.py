"""From a table and the spec's [data] to a checked cohort."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.columns import fetch, scope_of
from cohortq.errors import InputError, Problems, counted, located, shown, suggest
from cohortq.language.checker import check, number
from cohortq.language.dates import digits_advice, require_comparable
from cohortq.language.evaluate import evaluate
from cohortq.language.parser import parse
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, Name, walk
from cohortq.readers.table import Table, Words
from cohortq.spec.schema import Data

_SAMPLE_ROWS = 50_000
_NO_PERIODS = "needs one row per person and period. Name the period's column as `time` in [data]."
_NO_ORDER = "cannot be part of time, entry or exit, which put a person's rows in order."


def build_layout(data: Data, scope: Scope) -> Layout:
    """Check [data] against the source's columns. The derived columns are added to `scope`."""
    scope.no_periods = None if data.time else _NO_PERIODS
    parsed: dict[str, Expression] = {}
    for name, source in data.derive.items():
        with located(f"data.derive.{name}"):
            if name in scope.columns:
                raise InputError(f"the data already have a column '{name}'. Give the derived one a new name.")
            parsed[name] = parse(source)
            scope.define(name, check(parsed[name], scope))
    conditions = {}
    for key, text in (("data.where", data.where), ("data.at_risk", data.at_risk)):
        if text is not None:
            with located(key):
                conditions[key] = number(parse(text), scope)
    layout = Layout(scope, dict(scope.definitions), conditions, data.time, data.entry, data.exit)
    for key, column in (("time", data.time), ("entry", data.entry), ("exit", data.exit)):
        if column is not None:
            with located(f"data.{key}"):
                scope.require_number(column)
                if form := scope.traits_of(column).digit_format:
                    raise InputError(f"'{column}' has {digits_advice(form)}")
                for name in parsed.keys() & layout.reads(Name(column)):
                    check(parsed[name], replace(scope, no_order=_NO_ORDER))
    _check_dates(data, scope)
    return layout


def _check_dates(data: Data, scope: Scope) -> None:
    if data.exit is None:
        return
    if data.entry is not None:
        with located("data.entry and data.exit"):
            ends = [check(Name(name), scope) for name in (data.entry, data.exit)]
            require_comparable(Call("<", (Name(data.entry), Name(data.exit))), ends, scope)
    elif scope.traits_of(data.exit).date:
        raise InputError(
            f"data.exit: '{data.exit}' is a date, so follow-up needs a start. Derive years(start, {data.exit})."
        )


def build_cohort(table: Table, data: Data) -> Cohort:
    data = data.as_stored()
    scope = scope_of(table)
    with located("data.id"):
        person = np.arange(table.size) if data.id is None else _people(table, data.id)
    scope.sample = partial(_sample, table, scope)
    layout = build_layout(data, scope)
    order = _order(table, layout, person)
    as_given = bool((np.diff(order) > 0).all())
    cohort = Cohort(
        layout,
        person[order],
        partial(fetch, table, scope, order=None if as_given else order),
        lambda row: _describe(table, data.id, int(order[row])),
    )
    _check_shape(cohort, data)
    return cohort


def _rows_apart(table: Table, layout: Layout, rows: Ints | None = None) -> Cohort:
    """Each row as a person of its own, for what must be computed before the rows are in order."""
    size = table.size if rows is None else len(rows)
    return Cohort(layout, np.arange(size), partial(fetch, table, layout.scope, order=rows), str)


def _sample(table: Table, scope: Scope, tree: Expression) -> Floats | None:
    layout = Layout(scope, scope.definitions, {})
    if not all(name in table.columns or name in scope.texts_of_numbers for name in layout.stored(tree)):
        return None
    if Call("random", ()) in walk(tree):
        return None
    return evaluate(
        tree, _rows_apart(table, layout, np.arange(0, table.size, table.size // _SAMPLE_ROWS + 1))
    )


def _order(table: Table, layout: Layout, person: Ints) -> Ints:
    unsorted = _rows_apart(table, layout)
    clock = [unsorted[name] for name in (layout.exit, layout.entry, layout.time) if name is not None]
    return np.lexsort([*clock, person])


def _people(table: Table, name: str) -> Ints:
    """People are numbered in the order of their ids, so that a resample does not depend on the file's order."""
    if name not in table.columns:
        raise InputError(f"there is no column '{name}' in the data. {suggest(name, table.columns)}")
    column = table.columns[name]
    if column.fault:
        raise InputError(column.fault)
    if len(missing := np.flatnonzero(column.missing)):
        raise InputError(
            f"'{name}' is missing on {counted(len(missing), 'row')} (first data row {missing[0] + 1}). "
            "Give every row its id."
        )
    ids = column.values
    keys: Ints | Floats
    if isinstance(ids, Words) and all(label.isascii() and label.isdigit() for label in ids.labels):
        by_number = sorted(
            range(len(ids.labels)), key=lambda k: (len(bare := ids.labels[k].lstrip("0")), bare)
        )
        keys = np.argsort(by_number)[ids.codes]
    else:
        keys = ids.codes if isinstance(ids, Words) else ids
    return pd.factorize(keys, sort=True)[0].astype(np.int64)


def _describe(table: Table, id: str | None, row: int) -> str:
    if id is None:
        return f"data row {row + 1}"
    ids = table.columns[id].values
    return f"data row {row + 1}, {id} {ids.labels[ids.codes[row]] if isinstance(ids, Words) else shown(ids[row])}"


def _check_shape(cohort: Cohort, data: Data) -> None:
    problems = Problems()

    def refuse(bad: np.ndarray, fault: str, mend: str) -> None:
        with problems.gathering():
            cohort.refuse(bad, fault, mend)

    if data.time is not None:
        time = cohort[data.time]
        with problems.gathering():
            cohort.known(Name(data.time), np.arange(cohort.size), data.time, "or remove those rows")
        whole = "A row with time v covers (v, v + 1]: number the periods, or use `entry` and `exit`."
        refuse(
            np.nan_to_num(time, posinf=0, neginf=0) % 1 != 0,
            f"the time '{data.time}' is not a whole number",
            whole,
        )
        repeated = cohort.continues & (np.diff(time, prepend=0.0) == 0)
        refuse(
            repeated,
            f"the same '{data.id}' and '{data.time}' are repeated",
            "Keep one row per person and period.",
        )
        if cohort.people == cohort.size and time.min() < time.max():
            problems.add(
                f"data.time: `time` is for one row per person and period, but nobody has a second row. "
                f"If '{data.time}' is the length of follow-up, name it as `exit`."
            )
    elif data.exit is not None:
        rows = cohort.at_risk
        for name in filter(None, (data.entry, data.exit)):
            with problems.gathering():
                cohort.known(Name(name), rows, name, "or leave those rows out with `where` in [data]")
        entry, exit = (times[rows] for times in cohort.intervals)
        mend = "Correct the times, or leave those rows out with `where` in [data]."
        if data.entry:
            refuse(rows[exit <= entry], f"the exit '{data.exit}' is not after the entry '{data.entry}'", mend)
        else:
            refuse(rows[exit < 0], f"the exit '{data.exit}' is before the entry at 0", mend)
        same = np.diff(cohort.person[rows]) == 0
        overlapping = rows[1:][same & (entry[1:] < exit[:-1] - 1e-9 * np.abs(exit[:-1]))]
        mend = (
            "Make a person's spells disjoint." if data.entry else "Keep one row a person, or name an `entry`."
        )
        refuse(overlapping, f"the same '{data.id}' has overlapping follow-up", mend)
    else:
        mend = "Keep one row a person, or name a `time` or an `exit` column in [data]."
        refuse(cohort.continues, f"the same '{data.id}' is repeated", mend)
    problems.raise_any()
    cohort.require_rows_at_risk()
