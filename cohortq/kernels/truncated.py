"""The likelihood of a truncated normal regression, in the natural parameters where it is concave.

They are b / s^2 for each column, and last -1 / (2 s^2). The sufficient statistics are x * y and y^2.
"""

import math
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels.distributions import normal_cdf
from cohortq.kernels.jit import kernel
from cohortq.kernels.newton import likelihood
from cohortq.kernels.vector import add_multiple, dot, multiply


class Truncated(NamedTuple):
    x: Floats  # (columns, rows)
    y: Floats
    weight: Floats
    low: float
    high: float


@kernel
def _moments(low: float, high: float) -> tuple[float, float, float, float, float]:
    """The mass of a standard normal between two bounds, and its first four moments there."""
    low = max(low, -50.0)
    high = min(high, 50.0)
    mass = normal_cdf(high) - normal_cdf(low) if low < -high else normal_cdf(-low) - normal_cdf(-high)
    a = math.exp(-0.5 * low * low)
    b = math.exp(-0.5 * high * high)
    a = a * 0.3989422804014327 / mass
    b = b * 0.3989422804014327 / mass
    first = a - b
    second = 1.0 + low * a - high * b
    return mass, first, second, 2 * first + low**2 * a - high**2 * b, 3 * second + low**3 * a - high**3 * b


@likelihood(Truncated)
@kernel
def truncated_likelihood(
    problem: Truncated, theta: Floats, score: Floats, information: Floats, scale: Floats
) -> float:
    """The weighted log likelihood of a truncated normal, at theta = (b / s^2, -1 / (2 s^2)), in which it is concave."""
    x = problem.x
    y = problem.y
    weight = problem.weight
    p, n = x.shape
    if not theta[p] < 0.0:
        return -math.inf
    s = math.sqrt(-0.5 / theta[p])
    mean = np.zeros(n)
    product = np.empty(n)
    for j in range(p):
        add_multiple(mean, theta[j] * s * s, x[j])
    residual = np.empty(n)
    variance = np.empty(n)
    covariance = np.empty(n)
    total = score[p] = information[p, p] = 0.0
    for i in range(n):
        m = mean[i]
        w = weight[i]
        mass, z1, z2, z3, z4 = _moments((problem.low - m) / s, (problem.high - m) / s)
        v11 = s**2 * (z2 - z1 * z1)
        v12 = s**3 * (z3 - z1 * z2)
        v22 = s**4 * (z4 - z2 * z2)
        total -= w * (0.5 * ((y[i] - m) / s) ** 2 + math.log(s * mass * 2.5066282746310002))
        residual[i] = w * (y[i] - m - s * z1)
        variance[i] = w * v11
        covariance[i] = w * (2 * m * v11 + v12)
        score[p] += w * (y[i] ** 2 - m * m - 2 * m * s * z1 - s * s * z2)
        information[p, p] += w * (4 * m * m * v11 + 4 * m * v12 + v22)
    for j in range(p):
        score[j], information[p, j] = dot(x[j], residual), dot(x[j], covariance)
        multiply(product, x[j], variance)
        for k in range(j + 1):
            information[j, k] = dot(x[k], product)
    for j in range(p + 1):
        scale[j] = information[j, j]
    return total
