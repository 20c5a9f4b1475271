"""The instructions that kernels write in LLVM directly, because numba has no way to say them.

Nothing else writes LLVM, or uses numba's type system. `vector` and `lanes` give these their uses.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

DOT_LANES = 16  # running sums of a dot product
WIDTH = 8  # numbers in one value of the type Lanes
_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)


def _multiply_add(builder: Any, suffix: str, arguments: list[Any]) -> Any:
    """The LLVM call for a * b + c."""
    kind = arguments[0].type
    signature = ir.FunctionType(kind, [kind] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.{suffix}")
    return builder.call(function, arguments)


def _repeated(builder: Any, value: Any, width: int) -> Any:
    """An LLVM vector with `value` in each of its `width` lanes."""
    empty = ir.VectorType(value.type, width)(None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INDEX(0)), empty, _picks([0] * width))


def _folded(builder: Any, vector: Any) -> Any:
    """The sum of its lanes, by halves."""
    while (half := vector.type.count // 2) > 0:
        halves = [_picks(list(range(start, start + half))) for start in (0, half)]
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in halves))
    return builder.extract_element(vector, _INDEX(0))


def _type_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda _, builder, __, values: _multiply_add(builder, "f64", list(values))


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
    """The dot product of the first n items, at least DOT_LANES of them, kept in DOT_LANES running sums."""
    if any((x.ndim, x.layout, x.dtype) != (1, "C", types.float64) for x in (a, b)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.VectorType(_DOUBLE, DOT_LANES)
        n = values[2]
        arrays = [context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1)]

        def load(at: Any) -> list[Any]:
            places = (builder.bitcast(builder.gep(x.data, [at]), lanes.as_pointer()) for x in arrays)
            return [builder.load(place, align=8) for place in places]

        # The last DOT_LANES items come first, without those of them that a whole block will take.
        last = builder.sub(n, n.type(DOT_LANES))
        taken = builder.and_(builder.neg(n), n.type(DOT_LANES - 1))
        within = builder.icmp_signed(
            ">=",
            ir.VectorType(n.type, DOT_LANES)(list(range(DOT_LANES))),
            _repeated(builder, taken, DOT_LANES),
        )
        sums = cgutils.alloca_once_value(
            builder, builder.select(within, builder.fmul(*load(last)), lanes(None))
        )
        with cgutils.for_range_slice(builder, n.type(0), last, n.type(DOT_LANES)) as (at, _):
            builder.store(_multiply_add(builder, f"v{DOT_LANES}f64", [*load(at), builder.load(sums)]), sums)
        return _folded(builder, builder.load(sums))

    return types.float64(a, b, types.int64), generate


def _picks(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)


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


def _type_prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to bring an item into the cache. It may lie beyond the array, and no result depends on it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_place(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, to level 2, as data
        return context.get_dummy_value()

    return (types.none(array, types.int64), generate) if _is_plain(array) else None


def _type_filled(_: Any, x: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, x: _repeated(builder, x[0], WIDTH)


def _type_between(_: Any, x: Any, low: Any, high: Any) -> Any:
    """x in lanes low <= k < high, and 0 in the others."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        low, high = (_repeated(builder, value, WIDTH) for value in values[1:])
        places = low.type(list(range(WIDTH)))
        within = builder.and_(builder.icmp_signed(">=", places, low), builder.icmp_signed("<", places, high))
        return builder.select(within, values[0], _VECTOR(None))

    return _LANES(_LANES, types.int64, types.int64), generate


def _type_plus(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, values: builder.fadd(*values)


def _type_times(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, values: builder.fmul(*values)


def _type_lanes_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _LANES(_LANES, _LANES, _LANES), lambda _, builder, __, x: _multiply_add(
        builder, f"v{WIDTH}f64", list(x)
    )


def _type_total(_: Any, x: Any) -> Any:
    return types.float64(_LANES), lambda _, builder, __, x: _folded(builder, x[0])


# On numbers and arrays.
fma = intrinsic(_type_fma)  # a * b + c
bits = intrinsic(_type_bits)
from_bits = intrinsic(_type_from_bits)
widen = intrinsic(_type_widen)
lane_dot = intrinsic(_type_lane_dot)
prefetch = intrinsic(_type_prefetch)

# On Lanes.
load = intrinsic(_type_load)
store = intrinsic(_type_store)
filled = intrinsic(_type_filled)
between = intrinsic(_type_between)
plus = intrinsic(_type_plus)
times = intrinsic(_type_times)
lanes_fma = intrinsic(_type_lanes_fma)
total = intrinsic(_type_total)
