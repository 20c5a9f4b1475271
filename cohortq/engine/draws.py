"""Draws from distributions, each by the inverse of its distribution function at a uniform number `u`."""

import math
from collections.abc import Sequence
from itertools import accumulate

from cohortq.engine.builder import Builder, Value
from cohortq.kernels.machine import Op


def bernoulli(builder: Builder, u: Value, chance: Value) -> Value:
    return builder.apply(Op.LESS, u, chance)


def categorical(builder: Builder, u: Value, masses: Sequence[Value], levels: Sequence[float]) -> Value:
    """The masses need not add up to 1."""
    *bounds, total = accumulate(masses, lambda a, b: builder.apply(Op.ADD, a, b))
    point = builder.apply(Op.MULTIPLY, u, total)
    value = builder.constant(levels[-1])
    for bound, level in reversed(list(zip(bounds, levels, strict=False))):
        value = builder.apply(Op.WHERE, builder.apply(Op.LESS, point, bound), builder.constant(level), value)
    return value


def normal(
    builder: Builder,
    u: Value,
    mean: Value,
    sd: Value,
    low: Value | None = None,
    high: Value | None = None,
    needed: Value | None = None,
) -> Value:
    """Truncated at either bound that is given, and then drawn only where `needed`."""
    apply = builder.apply
    if low is None and high is None:
        z = apply(Op.PROBIT, u)
    else:
        bounds = (low or builder.constant(-math.inf), high or builder.constant(math.inf))
        standard = (apply(Op.DIVIDE, apply(Op.SUBTRACT, bound, mean), sd) for bound in bounds)
        z = apply(Op.TRUNCATED, u, *standard, needed or builder.one)
    return apply(Op.ADD, mean, apply(Op.MULTIPLY, sd, z))


def lognormal(
    builder: Builder, u: Value, mean: Value, sd: Value, high: Value | None, needed: Value | None
) -> Value:
    """`mean` and `sd` are those of the logarithm."""
    top = high and builder.apply(Op.LOG, high)
    return builder.apply(Op.EXP, normal(builder, u, mean, sd, None, top, needed))


def poisson(builder: Builder, u: Value, mean: Value, high: Value | None, needed: Value | None) -> Value:
    return builder.apply(Op.POISSON, u, mean, high or builder.constant(math.inf), needed or builder.one)


def uniform(builder: Builder, u: Value, low: Value, high: Value) -> Value:
    return builder.apply(Op.ADD, low, builder.apply(Op.MULTIPLY, u, builder.apply(Op.SUBTRACT, high, low)))


def weibull(builder: Builder, u: Value, shape: Value | None, scale: Value, high: Value | None) -> Value:
    """With no shape, the exponential."""
    apply = builder.apply

    def negative(x: Value) -> Value:
        return apply(Op.SUBTRACT, builder.zero, x)

    if high is not None:
        hazard = (
            apply(Op.DIVIDE, high, scale)
            if shape is None
            else apply(Op.POWER, apply(Op.DIVIDE, high, scale), shape)
        )
        u = apply(Op.MULTIPLY, u, apply(Op.SUBTRACT, builder.one, apply(Op.EXP, negative(hazard))))
    hazard = negative(apply(Op.LOG, apply(Op.SUBTRACT, builder.one, u)))
    if shape is not None:
        hazard = apply(Op.EXP, apply(Op.DIVIDE, apply(Op.LOG, hazard), shape))
    return apply(Op.MULTIPLY, scale, hazard)
