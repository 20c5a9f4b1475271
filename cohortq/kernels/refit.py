"""Fitting a generalised linear model again, to a resample of people.

The score and the information are sums over people. Each person's part of them at the full-data fit is kept, so
the first Newton step reads no rows, and for a normal model that step is the whole fit. Later steps read the rows
of those who were drawn, where they lie.
"""

import math

import numpy as np

from cohortq.arrays import Flags, Floats
from cohortq.kernels.glm import LOGISTIC, NORMAL, logistic_terms, spread_out
from cohortq.kernels.jit import kernel, lean
from cohortq.kernels.matrix import Matrix, block_predictor, group_predictor, longest_group
from cohortq.kernels.newton import STILL_MOVING, factor, solve
from cohortq.kernels.vector import dot, exp, multiply, widen

_CONVERGED = 1e-8  # the squared length of the last step, in standard errors. The error left is about its size
_MAX_STEPS = 8


@lean
def _person_sums(
    matrix: Matrix,
    y: Floats,
    family: int,
    beta: Floats,
    base: Floats,
    count: Floats,
    work: Floats,
    out: Floats,
) -> None:
    widen()
    varying, residual, variance, product, ones = matrix.varying, work[0], work[1], work[2], work[3]
    v = len(varying)
    for person in range(len(count)):
        if count[person] == 0.0:
            continue
        low, high = matrix.starts[person], matrix.starts[person + 1]
        own, n = y[low:high], high - low
        block_predictor(matrix, beta, base, person, person + 1, product)
        if family == LOGISTIC:
            for i in range(n):
                residual[i], variance[i], _ = logistic_terms(own[i], product[i])
        else:
            for i in range(n):
                mean = product[i] if family == NORMAL else exp(product[i])
                residual[i], variance[i] = own[i] - mean, 1.0 if family == NORMAL else mean
        out[0, person], out[1, person] = dot(ones[:n], residual), dot(ones[:n], variance)
        out[2 + v, person], at = dot(residual[:n], residual), 3 + v
        for j in range(v):
            column = varying[j, low:high]
            multiply(product, column, variance)
            out[2 + j, person], out[at, person] = dot(column, variance), dot(column, residual)
            for k in range(j + 1):
                out[at + 1 + k, person] = dot(varying[k, low:high], product)
            at += j + 2


@kernel
def person_sums(matrix: Matrix, y: Floats, family: int, beta: Floats, count: Floats) -> Floats:
    """(sums, people), and 0 for those whose count is 0.

    The sums are those that `spread_out` takes, then the squared residual, and then for each varying column its
    score and its row of the information.
    """
    v = len(matrix.varying)
    out, work = (
        np.zeros((3 + 2 * v + v * (v + 1) // 2, len(count))),
        np.ones((4, longest_group(matrix.starts))),
    )
    _person_sums(matrix, y, family, beta, group_predictor(matrix, beta), count, work, out)
    return out


@kernel
def _derivatives(
    matrix: Matrix, sums: Floats, count: Floats, score: Floats, information: Floats, scale: Floats
) -> None:
    widen()
    q, v, p = len(matrix.fixed), len(matrix.varying), len(score)
    gradient, curvature, counted = np.zeros(p), np.zeros((p, p)), np.empty((2 + v, len(count)))
    for j in range(2 + v):
        multiply(counted[j], count, sums[j])
    at = 3 + v
    for j in range(v):
        gradient[q + j] = dot(count, sums[at])
        for k in range(j + 1):
            curvature[q + j, q + k] = dot(count, sums[at + 1 + k])
        at += j + 2
    spread_out(matrix, counted, gradient, curvature, score, information, scale)


@kernel
def refit(
    matrix: Matrix,
    y: Floats,
    family: int,
    sums: Floats,
    count: Floats,
    beta: Floats,
    aliased: Flags,
    spread: Floats,
) -> float:
    """Climb from `beta`, in place, where `sums` were taken. Gives a normal model's residual sum of squares.

    It takes plain Newton steps. Where the resample needs more care than that, because a step overshoots, or a
    further column is aliased, or the maximum is at infinity, it gives NaN.
    """
    p, before = len(beta), math.inf
    score, scale, step, skipped = np.zeros(p), np.zeros(p), np.zeros(p), aliased.copy()
    information, lower = np.zeros((p, p)), np.zeros((p, p))
    for _ in range(_MAX_STEPS):
        _derivatives(matrix, sums, count, score, information, scale)
        factor(information, scale, skipped, lower)
        solve(lower, score, step)
        gain, moving = dot(step, score), False
        for j in range(p):
            if skipped[j] != aliased[j] or not gain < before:
                return math.nan
            beta[j] += step[j]
            moving |= abs(step[j]) * spread[j] > STILL_MOVING
        if family == NORMAL:
            squares = dot(count, sums[2 + len(matrix.varying)])
            return squares - gain if gain < 0.999 * squares else math.nan  # else digits would cancel
        if gain < _CONVERGED and not moving:
            return 0.0
        sums, before = person_sums(matrix, y, family, beta, count), gain
    return math.nan
