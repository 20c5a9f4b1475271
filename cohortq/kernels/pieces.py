"""Cutting intervals of time into pieces."""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.groups import in_group_order
from cohortq.kernels.jit import kernel

_ROUNDING = 1e-11  # of the size of the times


@kernel
def cut_intervals(entry: Floats, exit: Floats, owner: Ints, times: Floats) -> tuple[Ints, Floats, Floats]:
    """(pieces) each: the interval, the start and the end, in order. Interval owner[k] is cut at times[k].

    A cut that only rounding error keeps from the one before, or from an end, is not made.
    """
    order, bounds = in_group_order(np.append(owner, len(entry)))
    ordered = np.append(times, 0.0)[order]
    interval = np.empty(len(entry) + len(times), np.int64)
    start = np.empty(len(interval))
    end = np.empty(len(interval))
    pieces = 0
    for i in range(len(entry)):
        for k in range(bounds[i] + 1, bounds[i + 1]):  # an insertion sort, of a few runs that are in order
            time = ordered[k]
            place = k
            while place > bounds[i] and ordered[place - 1] > time:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = time
        least = _ROUNDING * max(abs(entry[i]), abs(exit[i]), 100.0)
        reached = entry[i]
        for k in range(bounds[i], bounds[i + 1]):
            if reached + least < ordered[k] < exit[i] - least:
                interval[pieces] = i
                start[pieces] = reached
                end[pieces] = reached = ordered[k]
                pieces += 1
        interval[pieces] = i
        start[pieces] = reached
        end[pieces] = exit[i]
        pieces += 1
    return interval[:pieces], start[:pieces], end[:pieces]
