"""Covariates that are not known until follow-up ends. A model that has one explains the outcome by itself."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cohortq.analysis.dependence import Dependence
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.present import reads_present
from cohortq.language.tree import Call, Expression, Name, Number

_LEAST_PEOPLE = 20  # among fewer, a covariate can be in the order of the exits by chance
_LEAST_APART = 5  # people who do not have the commonest value


def hindsight(
    cohort: Cohort,
    rows: Ints,
    events: Sequence[str],
    of_outcome: Sequence[Expression],
    of_others: Sequence[Expression],
) -> Iterator[Note]:
    """The terms `of_outcome` model may not read a row's own end. No model's may read the end of follow-up."""
    layout = cohort.layout
    late = [
        name
        for name in (*_ends(layout), *events)
        if any(reads_present(tree, name, layout.definitions) for tree in of_outcome)
    ]
    read = dict.fromkeys(name for tree in (*of_outcome, *of_others) for name in layout.reads(tree))
    for name in _in_order_of_exit(cohort, rows, reversed(read)):
        if not any(other in layout.reads(Name(name)) or name in layout.reads(Name(other)) for other in late):
            late.append(name)
    for name in late:
        yield warning(
            f"the model uses '{name}', which is not known until follow-up ends. That biases every term. "
            "For an effect that changes with time, give one row per period."
        )


def _ends(layout: Layout) -> Iterator[str]:
    """The exit, and any column that it is made from by a change of unit or of origin."""
    tree: Expression | None = None if layout.exit is None else Name(layout.exit)
    while tree is not None:
        if isinstance(tree, Name):
            yield tree.name
            tree = layout.definitions.get(tree.name)
        elif isinstance(tree, Call) and tree.function == "-":
            tree = tree.arguments[0]
        elif isinstance(tree, Call) and tree.function in ("*", "/"):
            varying = [part for part in tree.arguments if not isinstance(part, Number)]
            tree = varying[0] if len(varying) == 1 else None
        else:
            tree = None


def _in_order_of_exit(cohort: Cohort, rows: Ints, columns: Iterable[str]) -> Iterator[str]:
    """The fixed columns that are the end or the length of each person's follow-up, in some unit or grouping."""
    starts = group_starts(cohort.person[rows])
    if len(starts) <= _LEAST_PEOPLE:
        return
    first_rows = rows[starts[:-1]]
    entry = cohort.intervals[0][first_rows]
    exit = cohort.intervals[1][rows[starts[1:] - 1]]
    for name in columns:
        if cohort.scope.columns.get(name) is None and constant_within(cohort[name][rows], starts):
            x = cohort[name][first_rows]
            if (_same_order(x, exit) or _same_order(x, exit - entry)) and not _same_order(x, entry):
                yield name


def _same_order(x: Floats, time: Floats) -> bool:
    if not np.isfinite(x).all() or not _varies(x) or not _varies(time):
        return False
    if len(np.unique(time)) < 3:
        return False
    monotone = Dependence.of(x, on=time).is_monotone or Dependence.of(time, on=x).is_monotone
    return monotone or abs(np.corrcoef(x, time)[0, 1]) > 0.9999


def _varies(x: Floats) -> bool:
    return bool(len(x) - np.unique(x, return_counts=True)[1].max() >= _LEAST_APART)
