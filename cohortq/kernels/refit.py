"""Fitting a generalised linear model again, to a resample of people.

The score and the information are sums over people. Each person's part of them at the full-data fit is kept, so
the first Newton step reads no rows, and for a normal model that step is the whole fit. Later steps read the rows
of those who were drawn, where they lie.
"""

import math

import numpy as np

from cohortq.common.arrays import Flags, Floats
from cohortq.kernels.glm import NORMAL, spread_out
from cohortq.kernels.jit import kernel, lean
from cohortq.kernels.llvm import widen
from cohortq.kernels.matrix import Matrix
from cohortq.kernels.newton import factor, solve
from cohortq.kernels.person_sums import Sums, person_sums
from cohortq.kernels.vector import dot, multiply

# These are squared lengths of steps, in standard errors.
_CONVERGED = 1e-8  # of the last step. The error left is about its size
_NEARLY_CONVERGED = 1e-4  # a step this short is also the last, if the next is foretold to be negligible
_NEGLIGIBLE = 1e-12
_HEADING_FOR_INFINITY = 0.005  # such a step moves the linear predictor by about 1, however little it gains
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


@lean
def _allow_for_bend(third: Floats, lower: Floats, gain: float, step: Floats, work: Floats) -> None:
    """Turn Newton's step into the root of score - information step - third[step, step] / 2, in place.

    It is left as it is if that is far from it.
    """
    bent = work[0]
    bend = work[1]
    change = work[2]
    p = len(step)
    for j in range(p):
        bent[j] = step[j]
    for _ in range(2):
        for j in range(p):
            bend[j] = 0.0
            for k in range(p):
                bend[j] += 0.5 * bent[k] * dot(bent, third[j, k])
        solve(lower, bend, change)
        if not dot(change, bend) < 0.25 * gain:
            return
        for j in range(p):
            bent[j] = step[j] - change[j]
    for j in range(p):
        step[j] = bent[j]


@kernel
def refit(
    matrix: Matrix,
    y: Floats,
    family: int,
    kept: Sums,
    third: Floats,
    count: Floats,
    unit: float,
    beta: Floats,
    aliased: Flags,
    spread: Floats,
) -> float:
    """Climb from `beta`, in place, where each person's sums were kept. Gives a normal model's residual sum of squares.

    It takes whole Newton steps, steered by the `third` derivatives if there are any. `unit` is the weight of one row.
    Where the resample needs more care than that, because a step overshoots, or a further column is aliased, or the
    maximum is at infinity, it gives NaN.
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
    work = np.zeros((3, p))
    for steps in range(_MAX_STEPS):
        _derivatives(matrix, sums, score, information, scale)
        factor(information, scale, skipped, lower)
        solve(lower, score, step)
        gain = dot(step, score)
        if len(third):
            _allow_for_bend(third, lower, gain, step, work)
        moving = False
        for j in range(p):
            if skipped[j] != aliased[j] or not gain < before:
                return math.nan
            beta[j] += step[j]
            moving |= abs(step[j]) * spread[j] > _HEADING_FOR_INFINITY
        if family == NORMAL:
            squares = sums.products[-1, 0]
            return squares - gain if gain < 0.999 * squares else math.nan  # else digits would cancel
        # Each gain goes with the square of the one before.
        foretold = gain * (gain / before) ** 2 if steps else gain
        is_near_enough = gain < _NEARLY_CONVERGED * unit and foretold < _NEGLIGIBLE * unit
        if (gain < _CONVERGED * unit or is_near_enough) and not moving:
            return 0.0
        # A plain False would have the kernel compiled again for that one value.
        sums = person_sums(matrix, y, family, beta, count, np.bool_(False))  # type: ignore[arg-type]
        before = gain
    return math.nan
