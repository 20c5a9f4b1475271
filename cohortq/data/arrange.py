"""Putting a table's rows in order of person and time."""

from functools import partial

import numpy as np
import pandas as pd

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.columns import fetch
from cohortq.errors import InputError, counted, shown, suggest
from cohortq.language.evaluate import evaluate
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, walk
from cohortq.readers.table import Table, Words

_SAMPLE_ROWS = 50_000


def arranged(table: Table, layout: Layout, id: str | None, person: Ints, rows: Ints | None) -> Cohort:
    """Of some `rows`, or of all. `person` numbers their owners. No column is copied until it is asked for."""
    unsorted = _rows_apart(table, layout, rows)
    clock = [unsorted[name] for name in (layout.exit, layout.entry, layout.time) if name is not None]
    order = None if _is_in_order([*clock, person]) else np.lexsort([*clock, person])
    source = rows if order is None else order if rows is None else rows[order]
    return Cohort(
        layout,
        person if order is None else person[order],
        partial(fetch, table, layout.scope, order=source),
        lambda row: _describe(table, id, int(row if source is None else source[row])),
    )


def _is_in_order(keys: list[Floats | Ints]) -> bool:
    """By the last key first, as `np.lexsort` has it. A missing value that would decide is out of order."""
    follows = np.ones(len(keys[0]) - 1, dtype=bool)
    for key in keys:
        follows = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & follows)
    return bool(follows.all())


def _rows_apart(table: Table, layout: Layout, rows: Ints | None = None) -> Cohort:
    """Each row as a person of its own, for what must be computed before the rows are in order."""
    size = table.size if rows is None else len(rows)
    return Cohort(layout, np.arange(size), partial(fetch, table, layout.scope, order=rows), str)


def sample_values(table: Table, scope: Scope, tree: Expression) -> Floats | None:
    """An expression on some of the rows, by which the checker tells years from day numbers."""
    layout = Layout(scope, scope.definitions, {})
    if not all(name in table.columns or name in scope.texts_of_numbers for name in layout.stored(tree)):
        return None
    if Call("random", ()) in walk(tree):
        return None
    return evaluate(
        tree, _rows_apart(table, layout, np.arange(0, table.size, table.size // _SAMPLE_ROWS + 1))
    )


def number_people(table: Table, name: str | None) -> Ints:
    """People are numbered in the order of their ids, so that a resample does not depend on the file's order."""
    if name is None:
        return np.arange(table.size)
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
