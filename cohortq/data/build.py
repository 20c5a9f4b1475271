"""From a table and the spec's [data] to a checked cohort."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cohortq.arrays import Floats, Ints
from cohortq.data.cells import Words, why_unusable
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.table import Table
from cohortq.errors import InputError, Problems, counted, located, shown, suggest
from cohortq.language.checker import check, number
from cohortq.language.parser import parse
from cohortq.language.scope import Scope
from cohortq.language.tree import Expression, Name
from cohortq.spec.schema import Data

_NO_PERIODS = "needs one row per person and period. Name the period's column as `time` in [data]."
_NO_ORDER = "cannot be part of time, entry or exit, which put a person's rows in order."


def build_layout(data: Data, scope: Scope) -> Layout:
    """Check [data] against the source's columns. The derived columns are added to `scope`."""
    scope.no_periods = None if data.time else _NO_PERIODS
    parsed: dict[str, Expression] = {}
    definitions: dict[str, Expression] = {}
    for name, source in data.derive.items():
        with located(f"data.derive.{name}"):
            if name in scope.columns:
                raise InputError(f"the data already have a column '{name}'. Give the derived one a new name.")
            parsed[name] = parse(source)
            definitions[name], scope.columns[name] = check(parsed[name], scope)
    conditions = {}
    for key, text in (("data.where", data.where), ("data.at_risk", data.at_risk)):
        if text is not None:
            with located(key):
                conditions[key] = number(parse(text), scope)
    layout = Layout(scope, definitions, conditions, data.time, data.entry, data.exit)
    for key, column in (("time", data.time), ("entry", data.entry), ("exit", data.exit)):
        if column is not None:
            with located(f"data.{key}"):
                scope.require_number(column)
                for name in parsed.keys() & layout.reads(Name(column)):
                    check(parsed[name], replace(scope, no_order=_NO_ORDER))
    return layout


def build_cohort(table: Table, data: Data) -> Cohort:
    scope, data = Scope({}), data.as_stored()
    for name, values in table.columns.items():
        scope.columns[name] = frozenset(values.labels) if isinstance(values, Words) else None
        if isinstance(values, Words) and name != data.id and (reason := why_unusable(name, values)):
            scope.unusable[name] = reason
    with located("data.id"):
        person = np.arange(table.size) if data.id is None else _people(table, data.id)
    layout = build_layout(data, scope)

    def in_order(order: Ints, person: Ints) -> Cohort:
        as_given = bool((np.diff(order) > 0).all())

        def fetch(name: str) -> Floats:
            values = table.columns[name]
            if not isinstance(values, Words):
                return np.require(values, requirements=["C", "W"]) if as_given else values[order]
            return np.array([*map(scope.vocabulary.code, values.labels), np.nan])[values.codes[order]]

        return Cohort(layout, person, fetch, lambda row: _describe(table, data.id, int(order[row])))

    # The times may be derived, so they are computed once before the rows are in order.
    unsorted = in_order(np.arange(table.size), np.arange(table.size))
    clock = [unsorted[name] for name in (data.exit, data.entry, data.time) if name is not None]
    order = np.lexsort([*clock, person])
    del unsorted, clock
    cohort = in_order(order, person[order])
    _check_shape(cohort, data)
    return cohort


def _people(table: Table, name: str) -> Ints:
    """People are numbered in the order of their ids, so that a resample does not depend on the file's order."""
    if name not in table.columns:
        raise InputError(f"there is no column '{name}' in the data. {suggest(name, table.columns)}")
    ids = table.columns[name]
    person: Ints = ids.codes if isinstance(ids, Words) else pd.factorize(ids, sort=True)[0].astype(np.int64)
    if len(missing := np.flatnonzero(person < 0)):
        raise InputError(
            f"'{name}' is missing on {counted(len(missing), 'row')} (first data row {missing[0] + 1}). "
            "Give every row its id."
        )
    return person


def _describe(table: Table, id: str | None, row: int) -> str:
    if id is None:
        return f"data row {row + 1}"
    ids = table.columns[id]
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
    _ = cohort.at_risk
