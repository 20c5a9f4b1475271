"""exp, log and sums that use SIMD and still add in one fixed order.

libm's exp and log stop LLVM from vectorising a loop. These are polynomials, good to a few units in the last
place.
"""

import math

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels.jit import inlined, kernel
from cohortq.kernels.llvm import DOT_LANES, bits, fma, from_bits, lane_dot

_LN2_HIGH = 0.693145751953125  # few enough bits that a multiple of it is exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@inlined
def exp(x: float) -> float:
    """exp of x, held within what a normal double can take: never 0 and never infinite."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    rounded = fma(x, 1.4426950408889634, _ROUNDER)
    twos = rounded - _ROUNDER
    rest = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, x))
    series = 0.0
    for k in range(len(_EXP_SERIES)):
        series = fma(series, rest, _EXP_SERIES[k])
    return float(series * from_bits((bits(rounded) + 1023) << 52))


@inlined
def log(x: float) -> float:
    """log of a positive, finite, normal x."""
    twos = (bits(x) - _ROOT_HALF_BITS) >> 52
    near_one = from_bits(bits(x) - (twos << 52))
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = 0.0
    for k in range(len(_ATANH_SERIES)):
        series = fma(series, ratio * ratio, _ATANH_SERIES[k])
    return float(fma(float(twos), 0.6931471805599453, series * ratio))


@inlined
def expit(x: float) -> float:
    """1 / (1 + exp(-x))"""
    return 1.0 / (1.0 + exp(-x))


@inlined
def dot(a: Floats, b: Floats) -> float:
    """The dot product over the length of `a`; `b` may be longer."""
    if len(a) >= DOT_LANES:
        return float(lane_dot(a, b, len(a)))
    total = 0.0
    for i in range(len(a)):
        total = fma(a[i], b[i], total)
    return total


@inlined
def add_multiple(out: Floats, factor: float, x: Floats) -> None:
    """out += factor * x, over the length of `x`."""
    for i in range(len(x)):
        out[i] = fma(factor, x[i], out[i])


@inlined
def multiply(out: Floats, a: Floats, b: Floats) -> None:
    """out = a * b, over the length of `a`."""
    for i in range(len(a)):
        out[i] = a[i] * b[i]


@inlined
def combine(out: Floats, factors: Floats, x: Floats) -> None:
    """out = factors @ x, for one row of x or more. Three rows at a time spare two loads and stores in three."""
    for first in range(0, len(x), 3):
        second = min(first + 1, len(x) - 1)
        third = min(first + 2, len(x) - 1)
        a = x[first]
        b = x[second]
        c = x[third]
        f = factors[first]
        g = factors[second] * (second > first)
        h = factors[third] * (third > second)
        if first:
            for i in range(len(out)):
                out[i] = fma(h, c[i], fma(g, b[i], fma(f, a[i], out[i])))
        else:
            for i in range(len(out)):
                out[i] = fma(h, c[i], fma(g, b[i], f * a[i]))


@kernel
def aligned(size: int) -> Floats:
    """Zeros that start on a cache line. A load that straddles two takes twice as long."""
    spare = np.zeros(size + 8)
    offset = (-spare.ctypes.data // 8) % 8
    return spare[offset : offset + size]
