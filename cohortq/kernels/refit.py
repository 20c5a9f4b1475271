"""Fitting a generalised linear model again, to a resample of people.

The score and the information are sums over people. Each person's part of them at the full-data fit is kept, so
the first Newton step reads no rows, and for a normal model that step is the whole fit. Later steps read the rows
of those who were drawn, where they lie.
"""

import math

import numpy as np

from cohortq.common.arrays import Flags, Floats
from cohortq.kernels.glm import NORMAL, spread_out
from cohortq.kernels.jit import kernel
from cohortq.kernels.llvm import widen
from cohortq.kernels.matrix import Matrix
from cohortq.kernels.newton import STILL_MOVING, factor, solve
from cohortq.kernels.person_sums import Sums, person_sums
from cohortq.kernels.vector import dot, multiply

_CONVERGED = 1e-8  # the squared length of the last step, in standard errors. The error left is about its size
_MAX_STEPS = 8


@kernel
def _counted(sums: Sums, count: Floats) -> Sums:
    """From each person's own sums."""
    widen()
    person_totals = np.empty_like(sums.own)
    products = np.empty((len(sums.products), 1))
    for j in range(len(person_totals)):
        multiply(person_totals[j], count, sums.own[j])
    for j in range(len(products)):
        products[j, 0] = dot(count, sums.products[j])
    return Sums(person_totals, products)


@kernel
def _derivatives(matrix: Matrix, sums: Sums, score: Floats, information: Floats, scale: Floats) -> None:
    q = len(matrix.fixed)
    p = len(score)
    gradient = np.zeros(p)
    curvature = np.zeros((p, p))
    at = 0
    for j in range(q, p):
        gradient[j] = sums.products[at, 0]
        for k in range(q, j + 1):
            curvature[j, k] = sums.products[at + 1 + k - q, 0]
        at += j - q + 2
    spread_out(matrix, sums.own, gradient, curvature, score, information, scale)


@kernel
def refit(
    matrix: Matrix,
    y: Floats,
    family: int,
    kept: Sums,
    count: Floats,
    beta: Floats,
    aliased: Flags,
    spread: Floats,
) -> float:
    """Climb from `beta`, in place, where each person's sums were kept. Gives a normal model's residual sum of squares.

    It takes plain Newton steps. Where the resample needs more care than that, because a step overshoots, or a
    further column is aliased, or the maximum is at infinity, it gives NaN.
    """
    p = len(beta)
    before = math.inf
    sums = _counted(kept, count)
    score = np.zeros(p)
    scale = np.zeros(p)
    step = np.zeros(p)
    skipped = aliased.copy()
    information = np.zeros((p, p))
    lower = np.zeros((p, p))
    for _ in range(_MAX_STEPS):
        _derivatives(matrix, sums, score, information, scale)
        factor(information, scale, skipped, lower)
        solve(lower, score, step)
        gain = dot(step, score)
        moving = False
        for j in range(p):
            if skipped[j] != aliased[j] or not gain < before:
                return math.nan
            beta[j] += step[j]
            moving |= abs(step[j]) * spread[j] > STILL_MOVING
        if family == NORMAL:
            squares = sums.products[-1, 0]
            return squares - gain if gain < 0.999 * squares else math.nan  # else digits would cancel
        if gain < _CONVERGED and not moving:
            return 0.0
        # A plain False would have the kernel compiled again for that one value.
        sums = person_sums(matrix, y, family, beta, count, np.bool_(False))  # type: ignore[arg-type]
        before = gain
    return math.nan
