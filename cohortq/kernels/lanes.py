"""Eight numbers as one value, for sums that stay in registers while several columns pass.

LLVM does not vectorise a sum by itself, since that changes the order of adding. Here the order is ours, and the
same whatever the width of the processor's registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cohortq.kernels.jit import inlined
from cohortq.kernels.vector import folded, multiply_add, repeated

WIDTH = 8
Lanes = Any
Four = tuple[Lanes, Lanes, Lanes, Lanes]
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _VECTOR.as_pointer())


def _is_plain(array: Any) -> bool:
    return (array.layout, array.dtype) == ("C", types.float64)


def _type_load(_: Any, array: Any, at: Any) -> Any:
    """Eight items from `at`, which counts through the whole array, row after row. Nothing checks the bounds."""
    if not _is_plain(array):
        return None
    return _LANES(array, types.int64), lambda *given: given[1].load(_place(*given), align=8)


def _type_store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _place(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.int64, _LANES), generate) if _is_plain(array) else None


def _type_filled(_: Any, x: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, x: repeated(builder, x[0], WIDTH)


def _type_between(_: Any, x: Any, low: Any, high: Any) -> Any:
    """x in lanes low <= k < high, and 0 in the others."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        low, high = (repeated(builder, value, WIDTH) for value in values[1:])
        places = low.type(list(range(WIDTH)))
        within = builder.and_(builder.icmp_signed(">=", places, low), builder.icmp_signed("<", places, high))
        return builder.select(within, values[0], _VECTOR(None))

    return _LANES(_LANES, types.int64, types.int64), generate


def _type_plus(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, values: builder.fadd(*values)


def _type_times(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, values: builder.fmul(*values)


def _type_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _LANES(_LANES, _LANES, _LANES), lambda _, builder, __, x: multiply_add(
        builder, f"v{WIDTH}f64", list(x)
    )


def _type_total(_: Any, x: Any) -> Any:
    return types.float64(_LANES), lambda _, builder, __, x: folded(builder, x[0])


load, store, filled, between = map(intrinsic, (_type_load, _type_store, _type_filled, _type_between))
plus, times, fma, total = map(intrinsic, (_type_plus, _type_times, _type_fma, _type_total))


@inlined
def four_zeros() -> Four:
    return filled(0.0), filled(0.0), filled(0.0), filled(0.0)


@inlined
def load_four(x: Any, first: int, at: int) -> Four:
    """From four rows of a matrix. Its last row stands in for those beyond."""
    n = x.shape[1]
    last = len(x) - 1
    return (
        load(x, first * n + at),
        load(x, min(first + 1, last) * n + at),
        load(x, min(first + 2, last) * n + at),
        load(x, min(first + 3, last) * n + at),
    )


@inlined
def fma_four(a: Lanes, b: Four, sums: Four) -> Four:
    return fma(a, b[0], sums[0]), fma(a, b[1], sums[1]), fma(a, b[2], sums[2]), fma(a, b[3], sums[3])


@inlined
def total_four(sums: Four) -> tuple[float, float, float, float]:
    return total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
