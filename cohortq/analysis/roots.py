"""Finding where an estimating function is 0, and saying so when that is nowhere or in several places."""

import math
from collections.abc import Callable

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.errors import EstimationError


def refine(
    function: Callable[[float], float], a: float, b: float, at_a: float, at_b: float, tolerance: float
) -> float:
    """The root between two points of opposite sign, by the Illinois form of false position."""
    for _ in range(100):
        if abs(b - a) < tolerance or at_b == 0:
            break
        between = b - at_b * (b - a) / (at_b - at_a)
        at = function(between)
        if abs(between - b) < tolerance or not np.isfinite(at):
            return between
        a, at_a = (b, at_b) if at * at_b < 0 else (a, at_a / 2)
        b = between
        at_b = at
    return b


def only_root(function: Callable[[float], float], grid: Floats, values: Floats, *, name_them: bool) -> float:
    """`values` is the function on the grid, and missing where the data say nothing.

    Without `name_them` a message has no numbers of these data, so that failed replicates can be counted by it.
    """
    grid = grid[np.isfinite(values)]
    values = values[np.isfinite(values)]
    changes = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    if not len(changes):
        raise EstimationError(
            "the estimating equation has no root in `psi_range`. Widen it, if the events allow."
        )
    if len(changes) > 1:
        where = f" (near {', '.join(f'{(grid[k] + grid[k + 1]) / 2:.3g}' for k in changes[:6])})" * name_them
        raise EstimationError(
            f"the estimating equation has several roots{where}, so psi is not determined. "
            "Narrow `psi_range` only if you can rule the others out."
        )
    k = changes[0]
    return refine(function, grid[k], grid[k + 1], values[k], values[k + 1], 1e-11 * (grid[-1] - grid[0]))


def root_of_resample(function: Callable[[float], float], grid: Floats, of_full_data: Floats) -> float:
    """Infinite if it is beyond the grid: at the end whose sign, in the full data, the function never reaches."""
    values = np.array(list(map(function, grid)))
    positive = values[np.isfinite(values)] > 0
    full = of_full_data[np.isfinite(of_full_data)] > 0
    if len(positive) and (positive == positive[0]).all() and len(full) and full[0] != full[-1]:
        return math.inf if positive[0] == full[0] else -math.inf
    return only_root(function, grid, values, name_them=False)
