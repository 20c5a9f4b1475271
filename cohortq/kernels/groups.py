"""Sorting rows into a few groups, and sums within them."""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.jit import kernel, lean


@kernel
def in_group_order(group: Ints) -> tuple[Ints, Ints]:
    """A stable counting sort of 0, 1, ...: the positions, and where each group's begin and end."""
    bounds = np.zeros(group.max() + 2, np.int64)
    for g in group:
        bounds[g + 1] += 1
    bounds = bounds.cumsum()
    order = np.empty(len(group), np.int64)
    at = bounds.copy()
    for i in range(len(group)):
        order[at[group[i]]] = i
        at[group[i]] += 1
    return order, bounds


@kernel
def small_whole_codes(values: Floats) -> Ints:
    """The rank of each value among the distinct ones, if they are whole and close together; else nothing."""
    low = values.min()
    high = values.max()
    if high - low > 100_000:
        return np.empty(0, np.int64)
    codes = np.empty(len(values), np.int64)
    rank = np.zeros(int(high - low) + 1, np.int64)
    for i in range(len(values)):
        codes[i] = int(values[i] - low)
        if codes[i] != values[i] - low:
            return codes[:0]
        rank[codes[i]] = 1
    rank = rank.cumsum()
    for i in range(len(values)):
        codes[i] = rank[codes[i]] - 1
    return codes


@kernel
def moments_by(
    weight: Floats, count: Floats, bounds: Ints, period: Floats, origin: float, periods: int
) -> Floats:
    """(4, data sets, periods): the rows, and the sum, the sum of squares and the largest of their weights.

    With no `period`, all rows are of the first.
    """
    out = np.zeros((4, len(bounds) - 1, periods))
    for group in range(len(bounds) - 1):
        rows = out[0, group]
        sums = out[1, group]
        squares = out[2, group]
        most = out[3, group]
        for i in range(bounds[group], bounds[group + 1]):
            k = np.uint64(period[i] - origin if len(period) else 0)
            w = weight[i]
            n = count[i]
            rows[k] += n
            sums[k] += n * w
            squares[k] += n * w * w
            most[k] = max(most[k], w)
    return out


@kernel
def followed_rows(followed: Floats, before: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Each positive cell of (periods, people), person by person: its column, its row, its flat position, and an
    id that goes on from `before` and skips those who have no such cell.
    """
    out = np.empty((4, followed.size + 1), np.int64)
    n = 0
    id = before + 1
    for i in range(followed.shape[1]):
        start = n
        for t in range(followed.shape[0]):
            out[0, n], out[1, n], out[2, n], out[3, n] = i, t, t * followed.shape[1] + i, id
            n += followed[t, i] > 0
        id += n > start
    return out[0, :n], out[1, :n], out[2, :n], out[3, :n]


@lean
def add_over_runs(weight: Floats, owner: Ints, first: Ints, length: Ints, out: Floats) -> None:
    """Add each run's owner's weight to `length` places of `out`, from its `first`."""
    for run in range(len(owner)):
        run_weight = weight[owner[run]]
        places = out[first[run] : first[run] + length[run]]
        for k in range(len(places) if run_weight else 0):
            places[k] += run_weight
