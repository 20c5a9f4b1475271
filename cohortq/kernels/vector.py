"""exp, log and sums that use SIMD and still add in one fixed order.

libm's exp and log stop LLVM from vectorising a loop. These are polynomials, good to a few units in the last
place.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cohortq.common.arrays import Floats
from cohortq.kernels.jit import inlined, kernel

_LANES = 16
_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)
_LN2_HIGH = 0.693145751953125  # few enough bits that a multiple of it is exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


def multiply_add(builder: Any, suffix: str, arguments: list[Any]) -> Any:
    """The LLVM call for a * b + c."""
    kind = arguments[0].type
    signature = ir.FunctionType(kind, [kind] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.{suffix}")
    return builder.call(function, arguments)


def repeated(builder: Any, value: Any, width: int) -> Any:
    """An LLVM vector with `value` in each of its `width` lanes."""
    empty = ir.VectorType(value.type, width)(None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INDEX(0)), empty, _picks([0] * width))


def folded(builder: Any, vector: Any) -> Any:
    """The sum of its lanes, by halves."""
    while (half := vector.type.count // 2) > 0:
        halves = [_picks(list(range(start, start + half))) for start in (0, half)]
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in halves))
    return builder.extract_element(vector, _INDEX(0))


def _type_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda _, builder, __, values: multiply_add(builder, "f64", list(values))


def _type_bits(_: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, x: builder.bitcast(x[0], ir.IntType(64))


def _type_from_bits(_: Any, x: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, x: builder.bitcast(x[0], _DOUBLE)


def _type_widen(_: Any) -> Any:
    """Let the calling function use 512-bit registers where the CPU has them. No result depends on it."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own `add` refuses attributes that have a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


def _type_lane_dot(_: Any, a: Any, b: Any, n: Any) -> Any:
    """The dot product of the first n items, at least _LANES of them, kept in _LANES running sums."""
    if any((x.ndim, x.layout, x.dtype) != (1, "C", types.float64) for x in (a, b)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.VectorType(_DOUBLE, _LANES)
        n = values[2]
        arrays = [context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1)]

        def load(at: Any) -> list[Any]:
            places = (builder.bitcast(builder.gep(x.data, [at]), lanes.as_pointer()) for x in arrays)
            return [builder.load(place, align=8) for place in places]

        # The last _LANES items come first, without those of them that a whole block will take.
        last = builder.sub(n, n.type(_LANES))
        taken = builder.and_(builder.neg(n), n.type(_LANES - 1))
        within = builder.icmp_signed(
            ">=", ir.VectorType(n.type, _LANES)(list(range(_LANES))), repeated(builder, taken, _LANES)
        )
        sums = cgutils.alloca_once_value(
            builder, builder.select(within, builder.fmul(*load(last)), lanes(None))
        )
        with cgutils.for_range_slice(builder, n.type(0), last, n.type(_LANES)) as (at, _):
            builder.store(multiply_add(builder, f"v{_LANES}f64", [*load(at), builder.load(sums)]), sums)
        return folded(builder, builder.load(sums))

    return types.float64(a, b, types.int64), generate


def _picks(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)


fma = intrinsic(_type_fma)
bits = intrinsic(_type_bits)
from_bits = intrinsic(_type_from_bits)
widen = intrinsic(_type_widen)
_lane_dot = intrinsic(_type_lane_dot)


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
    return 1.0 / (1.0 + exp(-x))


@inlined
def dot(a: Floats, b: Floats) -> float:
    """The dot product over the length of `a`; `b` may be longer."""
    if len(a) >= _LANES:
        return float(_lane_dot(a, b, len(a)))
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
