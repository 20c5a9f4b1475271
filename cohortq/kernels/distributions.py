"""Uniform numbers that depend only on a key and a counter, and inverse distribution functions."""

import math

import numpy as np

from cohortq.kernels.jit import inlined, kernel
from cohortq.kernels.llvm import fma
from cohortq.kernels.vector import log

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
FAR_DEPTH = 5.0  # the `tail_depth` of a probability of 1.4e-11
_FAR = 30.0  # standard deviations. Beyond, the normal's tail is taken as exponential, before it underflows

# Wichura's algorithm AS 241: numerator and denominator in the middle, in the tail and in the far tail.
# fmt: off
_MIDDLE = (
    (2509.0809287301226727, 33430.575583588128105, 67265.770927008700853, 45921.953931549871457,
     13731.693765509461125, 1971.5909503065514427, 133.14166789178437745, 3.387132872796366608),
    (5226.495278852854561, 28729.085735721942674, 39307.89580009271061, 21213.794301586595867,
     5394.1960214247511077, 687.1870074920579083, 42.313330701600911252, 1.0),
)
_TAIL = (
    (7.7454501427834140764e-4, 0.0227238449892691845833, 0.24178072517745061177, 1.27045825245236838258,
     3.64784832476320460504, 5.7694972214606914055, 4.6303378461565452959, 1.42343711074968357734),
    (1.05075007164441684324e-9, 5.475938084995344946e-4, 0.0151986665636164571966, 0.14810397642748007459,
     0.68976733498510000455, 1.6763848301838038494, 2.05319162663775882187, 1.0),
)
_FAR_TAIL = (
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 0.0012426609473880784386, 0.026532189526576123093,
     0.29656057182850489123, 1.7848265399172913358, 5.4637849111641143699, 6.6579046435011037772),
    (2.04426310338993978564e-15, 1.4215117583164458887e-7, 1.8463183175100546818e-5, 7.868691311456132591e-4,
     0.0148753612908506148525, 0.13692988092273580531, 0.59983220655588793769, 1.0),
)
# fmt: on


@inlined
def mix(key: np.uint64, counter: np.uint64) -> np.uint64:
    """Item `counter` of the SplitMix64 sequence that starts at `key`."""
    z = key + _GOLDEN * counter
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: np.uint64, counter: np.uint64) -> float:
    """Item `counter` of the uniform numbers of `key`. It is never 0 and never 1."""
    return (float(np.int64(mix(key, counter) >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def _ratio(x: float, series: tuple[tuple[float, ...], tuple[float, ...]]) -> tuple[float, float]:
    above = below = 0.0
    for k in range(8):
        above = fma(above, x, series[0][k])
        below = fma(below, x, series[1][k])
    return above, below


@inlined
def probit(p: float) -> float:
    """The standard normal quantile."""
    root = tail_depth(p)
    if root > FAR_DEPTH:
        above, below = _ratio(root - FAR_DEPTH, _FAR_TAIL)
        return math.copysign(above, p - 0.5) / below
    return near_probit(p, root)


@inlined
def tail_depth(p: float) -> float:
    """sqrt(-log(p)), or the same of 1 - p if that is less."""
    return math.sqrt(-log(p if p < 0.5 else 1.0 - p))


@inlined
def near_probit(p: float, root: float) -> float:
    """`root` is its `tail_depth`, of at most FAR_DEPTH. Both pieces are computed, so that a loop has no branch."""
    q = p - 0.5
    middle = _ratio(0.180625 - q * q, _MIDDLE)
    tail = _ratio(root - 1.6, _TAIL)
    above = q * middle[0] if abs(q) <= 0.425 else math.copysign(tail[0], q)
    below = middle[1] if abs(q) <= 0.425 else tail[1]
    return above / below


@inlined
def normal_cdf(z: float) -> float:
    """P(Z <= z), for a standard normal Z."""
    return 0.5 * math.erfc(-z * 0.7071067811865476)


@kernel
def truncated_probit(u: float, low: float, high: float) -> float:
    """The u quantile of a standard normal kept between two bounds, however far out they are."""
    if not low < high:
        return high if low >= high else math.nan
    sign = 1.0
    if low > -high:  # work in the lower tail, where the distribution function keeps its digits
        sign, u, low, high = -1.0, 1.0 - u, -high, -low
    if high < -_FAR:
        return sign * max(low, high - math.log(u + (1.0 - u) * math.exp(-high * (low - high))) / high)
    start = normal_cdf(low)
    return sign * min(high, max(low, probit(min(start + u * (normal_cdf(high) - start), 1.0 - 2.0**-53))))


@kernel
def poisson_quantile(u: float, mean: float, most: float) -> float:
    """The u quantile of a Poisson count that is kept at or below `most`."""
    if not (0.0 <= mean < 1e9 and most >= 0.0):
        return math.nan
    low = 0.0
    mass = math.exp(-mean)
    total = 1.0
    if mean > 30.0 or most < math.inf:
        # Masses relative to the likeliest count's, out to where they no longer add anything.
        low = high = np.floor(min(mean, most))
        mass = above = 1.0
        while low > 0.0 and mass > 1e-18:
            mass = mass * low / mean
            low = low - 1.0
            total += mass
        while high + 1.0 <= most and above > 1e-18:
            above = above * mean / (high + 1.0)
            high = high + 1.0
            total += above
    left = u * total - mass
    while left > 0.0 and low + 1.0 <= most and (mass > 1e-18 or low < mean):
        mass = mass * mean / (low + 1.0)
        low = low + 1.0
        left -= mass
    return low
