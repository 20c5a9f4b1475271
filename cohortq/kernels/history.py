"""Functions of a person's past. Rows are in time order, and `starts` gives each person's first row.

Sums run from the oldest period to the newest, and a missing value makes missing whatever it enters.
"""

import math

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.jit import kernel


@kernel
def lag(x: Floats, starts: Ints, k: int, fill: Floats) -> Floats:
    """out[i] = x[i - k] within a person, or fill[i] before their first row. `starts` has each person's first row."""
    out = np.empty(len(x))
    for person in range(len(starts) - 1):
        for i in range(starts[person], starts[person + 1]):
            out[i] = x[i - k] if i - k >= starts[person] else fill[i]
    return out


@kernel
def cumulative(x: Floats, starts: Ints, k: int, mean: bool) -> Floats:
    """out[i] = the sum or the mean of a person's x up to row i - k, or 0 if there is no such row."""
    out = np.zeros(len(x))
    for person in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[person] + k, starts[person + 1]):
            total += x[i - k]
            out[i] = total / (i - k - starts[person] + 1) if mean else total
    return out


@kernel
def window(x: Floats, starts: Ints, nearest: int, furthest: int) -> Floats:
    """out[i] = x[i - furthest] + ... + x[i - nearest], as far as those rows are the same person's.

    It is summed afresh on each row: a difference of running sums would not come back to exactly 0.
    """
    out = np.zeros(len(x))
    for person in range(len(starts) - 1):
        for i in range(starts[person], starts[person + 1]):
            for past in range(max(starts[person], i - furthest), i - nearest + 1):
                out[i] += x[past]
    return out


@kernel
def ever(x: Floats, starts: Ints) -> Floats:
    """out[i] = 1 once a person's x has been non-zero, row i included. It is missing while that is unknown."""
    out = np.empty(len(x))
    for person in range(len(starts) - 1):
        state = 0.0
        for i in range(starts[person], starts[person + 1]):
            if state != 1.0 and x[i] != 0.0:
                state = math.nan if math.isnan(x[i]) else 1.0
            out[i] = state
    return out


@kernel
def since(x: Floats, starts: Ints) -> Floats:
    """out[i] = the rows since a person's x was last non-zero, or 0 if it never was."""
    out = np.empty(len(x))
    for person in range(len(starts) - 1):
        periods = 0.0
        happened = False
        for i in range(starts[person], starts[person + 1]):
            if x[i] != 0.0:
                periods = math.nan if math.isnan(x[i]) else 0.0
                happened = True
            elif happened:
                periods += 1.0
            out[i] = periods
    return out


@kernel
def after_first(flag: Flags, person: Ints) -> Flags:
    """out[i] = `flag` holds on some earlier row of the same person."""
    out = np.zeros(len(flag), np.bool_)
    for i in range(1, len(flag)):
        out[i] = person[i] == person[i - 1] and (flag[i - 1] or out[i - 1])
    return out


@kernel
def multiply_along(factors: Floats, person: Ints) -> None:
    """factors[i] becomes the product of its person's factors up to row i."""
    for i in range(1, len(factors)):
        if person[i] == person[i - 1]:
            factors[i] *= factors[i - 1]
