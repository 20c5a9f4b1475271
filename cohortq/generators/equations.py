"""Structural equations, as a spec declares them, and how each is drawn in the loop."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cohortq.engine import draws
from cohortq.engine.builder import Builder, Value
from cohortq.engine.strategies import Setting, compile_setting
from cohortq.engine.world import World
from cohortq.errors import located
from cohortq.kernels.machine import Op
from cohortq.language.checker import check, condition, number
from cohortq.language.parser import parse
from cohortq.language.scope import Labels, Scope
from cohortq.language.tree import Expression, Number, names
from cohortq.spec.schema import Label, Section

Pair = Annotated[list[Setting], Field(min_length=2, max_length=2)]
# For each distribution, what its arguments must be, for a message.
NEEDS = {
    "bernoulli": "its probability must be from 0 to 1",
    "categorical": "its weights must be 0 or more, and not all 0",
    "normal": "its mean must be finite, and its standard deviation 0 or more",
    "lognormal": "its mean must be finite, and its standard deviation 0 or more",
    "uniform": "its bounds must be finite and in order",
    "exponential": "its rate must be above 0",
    "weibull": "its shape and scale must be above 0",
    "poisson": "its mean must be from 0 to 1e9",
    "value": "",
}


class Declaration(Section):
    name: Label
    bernoulli: Setting | None = None
    categorical: Any = None
    normal: Pair | None = None
    lognormal: Pair | None = None
    uniform: Pair | None = None
    exponential: Setting | None = None
    weibull: Pair | None = None
    poisson: Setting | None = None
    value: Setting | None = None
    where: str | None = None
    otherwise: Setting | None = None
    unmeasured: bool = False

    @model_validator(mode="after")
    def _one_distribution(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in NEEDS) != 1:
            raise ValueError(f"give '{self.name}' exactly one of: {', '.join(NEEDS)}.")
        if self.categorical is not None and not (
            isinstance(self.categorical, list | dict) and self.categorical
        ):
            raise ValueError(
                "`categorical` must be a list of weights, or a table of levels and their weights."
            )
        if self.otherwise is not None and self.where is None:
            raise ValueError("`otherwise` needs a `where`.")
        return self

    def labels(self, scope: Scope) -> Labels | None:
        """The levels of a variable that is text."""
        if isinstance(self.value, str) and any(quote in self.value for quote in "'\""):
            return check(parse(self.value), scope).labels
        return frozenset(self.categorical) if isinstance(self.categorical, dict) else None


class Ending(Section):
    """An outcome, or a way of being censored."""

    name: Label
    hazard: Setting


def expression(setting: Any, scope: Scope) -> Expression:
    return Number(float(setting)) if isinstance(setting, int | float) else number(parse(str(setting)), scope)


class Equation:
    def __init__(self, given: Declaration, place: str, scope: Scope) -> None:
        self.name = given.name
        self.place = f"simulation.{place}.{given.name}"
        self.kind, arguments = next((k, getattr(given, k)) for k in NEEDS if getattr(given, k) is not None)
        with located(self.place):
            self._where = condition(given.where, scope)
            self._otherwise = (
                compile_setting(self.name, given.otherwise or 0, scope) if self._where else Number(0)
            )
            if isinstance(arguments, dict):
                self._levels = [scope.vocabulary.code(label) for label in arguments]
                arguments = [*arguments.values()]
            else:
                arguments = arguments if isinstance(arguments, list) else [arguments]
                self._levels = [float(k) for k in range(len(arguments))]
            text = self.kind == "value" and scope.columns[self.name] is not None
            self._arguments = [
                check(parse(a), scope).tree if text else expression(a, scope) for a in arguments
            ]
        self.invalid: dict[World, Value] = {}  # where its arguments are not what the distribution needs

    @property
    def reads(self) -> set[str]:
        trees = filter(None, [self._where, self._otherwise, *self._arguments])
        return {name for tree in trees for name in names(tree)}

    def draw(self, world: World) -> Value:
        builder = world.builder
        with located(self.place):
            where = world.optional(self._where)
            arguments = [world.value(tree) for tree in self._arguments]
            if self.kind != "value":
                wrong = builder.apply(Op.SUBTRACT, builder.one, self._valid(builder, arguments))
                self.invalid[world] = builder.where(
                    where, builder.apply(Op.OR, builder.apply(Op.IS_MISSING, wrong), wrong), builder.zero
                )
            return builder.where(
                where, self._drawn(builder, arguments, None, where), world.value(self._otherwise)
            )

    def redraw(self, world: World, limit: Value, needed: Value) -> Value:
        redrawn = self._drawn(world.builder, [world.value(tree) for tree in self._arguments], limit, needed)
        return world.builder.where(world.optional(self._where), redrawn, limit)

    def chance(self, world: World) -> Value:
        """The probability of a Bernoulli variable."""
        self.draw(world)
        return world.value(self._arguments[0])

    def _valid(self, builder: Builder, arguments: Sequence[Value]) -> Value:
        most = 1e300
        tiny = 1e-300
        kind = self.kind
        bounds = {
            "bernoulli": [(0.0, 1.0)],
            "categorical": [(0.0, most)] * len(arguments),
            "exponential": [(tiny, most)],
            "weibull": [(tiny, most)] * 2,
            "poisson": [(0.0, 1e9 - 1)],
        }.get(kind, [(-most, most), (0.0, most)])
        values = list(arguments)
        if kind == "uniform":
            values[1] = builder.apply(Op.SUBTRACT, values[1], values[0])
        if kind == "categorical":
            values = [*values, reduce(lambda a, b: builder.apply(Op.ADD, a, b), values)]
            bounds = [*bounds, (tiny, math.inf)]
        tests = [
            builder.apply(Op.AT_MOST, *pair)
            for value, (low, high) in zip(values, bounds, strict=True)
            for pair in ((builder.constant(low), value), (value, builder.constant(high)))
        ]
        return reduce(lambda a, b: builder.apply(Op.AND, a, b), tests)

    def _drawn(
        self, builder: Builder, arguments: Sequence[Value], limit: Value | None, needed: Value | None
    ) -> Value:
        u = builder.random(f"{'draw' if limit is None else 'redraw'} {self.name}")
        first = arguments[0]
        last = arguments[-1]
        match self.kind:
            case "bernoulli":
                return draws.bernoulli(builder, u, first)
            case "categorical":
                return draws.categorical(builder, u, arguments, self._levels)
            case "normal":
                return draws.normal(builder, u, first, last, None, limit, needed)
            case "lognormal":
                return draws.lognormal(builder, u, first, last, limit, needed)
            case "uniform":
                return draws.uniform(
                    builder, u, first, last if limit is None else builder.apply(Op.MIN, last, limit)
                )
            case "exponential":
                return draws.weibull(builder, u, None, builder.apply(Op.DIVIDE, builder.one, first), limit)
            case "weibull":
                return draws.weibull(builder, u, first, last, limit)
            case "poisson":
                return draws.poisson(builder, u, first, limit, needed)
        return first
