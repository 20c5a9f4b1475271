"""People with equal histories, kept once with a count. Discrete data have far fewer histories than people."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from cohortq.data.cohort import Cohort
from cohortq.kernels.kinds import history_hashes, one_of_each
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression, Name, names

_WORTHWHILE_ROWS = 20_000


def collapsed(cohort: Cohort, trees: Collection[Expression], values: dict[str, Expression]) -> Cohort | None:
    """One of each kind of person, as far as `trees` and the further columns `values` can tell them apart.

    None if that saves little.
    """
    layout = cohort.layout
    if cohort.size < _WORTHWHILE_ROWS or not layout.is_plain:
        return None
    read = [
        *(name for tree in (*trees, *layout.conditions.values()) for name in names(tree)),
        layout.time,
        layout.entry,
        layout.exit,
    ]
    columns: dict[str, Expression] = {name: Name(name) for name in sorted(filter(None, set(read)))} | values
    total = np.zeros(len(cohort.starts) - 1, np.uint64)
    for k, tree in enumerate(columns.values()):
        total += cohort.shared(("hashes", tree), partial(_hashes, cohort, tree)) * np.uint64(2 * k + 1)
        total ^= total >> np.uint64(29)
        total *= np.uint64(0xBF58476D1CE4E5B9)
    rows, lengths, copies = one_of_each(total ^ (total >> np.uint64(32)), cohort.starts)
    if 3 * len(copies) > len(total):
        return None
    rows = rows.copy()
    person = np.repeat(np.arange(len(copies)), lengths)
    fetched = {name: _values(cohort, tree)[rows] for name, tree in columns.items()}
    small = Cohort(
        replace(layout, definitions={}),
        person,
        fetched.__getitem__,
        lambda row: f"generated row {rows[row] + 1}",
    )
    small.copies = copies
    return small


def _values(cohort: Cohort, tree: Expression) -> np.ndarray:
    return cohort.shared(("values", tree), lambda: evaluate(tree, cohort))


def _hashes(cohort: Cohort, tree: Expression) -> np.ndarray:
    return history_hashes(_values(cohort, tree), cohort.starts)
