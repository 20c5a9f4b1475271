"""Sorting rows into a few groups, and sums within them."""

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.kernels.jit import kernel


@kernel
def in_group_order(group: Ints) -> tuple[Ints, Ints]:
    """A stable counting sort of 0, 1, ...: the positions, and where each group's begin and end."""
    bounds = np.zeros(group.max() + 2, np.int64)
    for g in group:
        bounds[g + 1] += 1
    bounds = bounds.cumsum()
    order, at = np.empty(len(group), np.int64), bounds.copy()
    for i in range(len(group)):
        order[at[group[i]]] = i
        at[group[i]] += 1
    return order, bounds


@kernel
def small_whole_codes(values: Floats) -> Ints:
    """The rank of each value among the distinct ones, if they are whole and close together; else nothing."""
    low, high = values.min(), values.max()
    if high - low > 100_000:
        return np.empty(0, np.int64)
    codes, rank = np.empty(len(values), np.int64), np.zeros(int(high - low) + 1, np.int64)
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
def moments_by(weight: Floats, period: Floats, origin: float, periods: int) -> Floats:
    """For each period: the rows, and the sum, the sum of squares and the largest of their weights."""
    out = np.zeros((periods, 4))
    for i in range(len(weight)):
        k, w = int(period[i] - origin), weight[i]
        out[k, 0], out[k, 1], out[k, 2], out[k, 3] = (
            out[k, 0] + 1,
            out[k, 1] + w,
            out[k, 2] + w * w,
            max(out[k, 3], w),
        )
    return out


@kernel
def followed_rows(followed: Floats) -> tuple[Ints, Ints]:
    """The person and the period of each positive cell of (periods, people), person by person."""
    person, period, n = np.empty(followed.size + 1, np.int64), np.empty(followed.size + 1, np.int64), 0
    for i in range(followed.shape[1]):
        for t in range(followed.shape[0]):
            person[n], period[n] = i, t
            n += followed[t, i] > 0
    return person[:n], period[:n]
