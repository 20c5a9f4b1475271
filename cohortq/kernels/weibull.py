"""The Weibull likelihood on start-stop rows.

In stratum s the log hazard is a_s + (k_s - 1) log t - k_s x'b. The parameters are b, then a and k of each
stratum in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.jit import kernel
from cohortq.kernels.newton import likelihood


class Weibull(NamedTuple):
    x: Floats  # (columns, rows)
    log_entry: Floats  # -inf for entry at 0
    log_exit: Floats
    event: Floats
    stratum: Ints
    weight: Floats


@kernel
def derivatives(
    problem: Weibull, theta: Floats, score: Floats, information: Floats, row_scores: Floats, exact: bool
) -> float:
    """log L = the sum over rows of w (event * log hazard(exit) - the hazard's integral from entry to exit).

    It fills `score` (parameters), `information` (parameters, parameters), and `row_scores` (rows, parameters) if
    that has any rows. Unless `exact`, the information leaves out a term of mean 0, and is then never negative.
    """
    x = problem.x
    p, n = problem.x.shape
    score[:] = 0.0
    information[:, :] = 0.0
    total = 0.0
    for i in range(n):
        w = problem.weight[i]
        a = p + 2 * problem.stratum[i]
        k = theta[a + 1]
        eta = 0.0
        if w == 0.0:
            continue
        if not k > 0.0:
            return -math.inf
        for j in range(p):
            eta += theta[j] * x[j, i]
        # The integrals of the hazard times 1, u and u^2 over the row, where u = log t - eta.
        m0 = m1 = m2 = 0.0
        for sign, log_time in ((1.0, problem.log_exit[i]), (-1.0, problem.log_entry[i])):
            if log_time > -math.inf:
                u = log_time - eta
                mass = sign * math.exp(theta[a] + k * u) / k
                m0 = m0 + mass
                m1 = m1 + mass * (u - 1 / k)
                m2 = m2 + mass * ((u - 1 / k) ** 2 + 1 / k**2)
        u = problem.log_exit[i] - eta
        died = problem.event[i]
        total += w * (died * (theta[a] + k * u - problem.log_exit[i]) - m0)
        residual = w * (died - m0)
        shape = w * (died * u - m1)
        score[a] += residual
        score[a + 1] += shape
        information[a, a] += w * m0
        information[a + 1, a] += w * m1
        information[a + 1, a + 1] += w * m2
        for j in range(p):
            score[j] -= k * x[j, i] * residual
            information[a, j] -= k * x[j, i] * w * m0
            information[a + 1, j] -= x[j, i] * (k * w * m1 - exact * residual)
            for other in range(j + 1):
                information[j, other] += k * k * x[j, i] * x[other, i] * w * m0
        if len(row_scores):
            row_scores[i, a] = residual
            row_scores[i, a + 1] = shape
            for j in range(p):
                row_scores[i, j] = -k * x[j, i] * residual
    return total


@likelihood(Weibull)
@kernel
def _weibull(problem: Weibull, theta: Floats, score: Floats, information: Floats, scale: Floats) -> float:
    total = derivatives(problem, theta, score, information, np.empty((0, 0)), np.bool_(False))  # type: ignore[arg-type]
    for j in range(len(theta)):
        scale[j] = information[j, j]
    return total
