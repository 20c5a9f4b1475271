"""Step 4 of the g-formula: a fitted equation as part of the Monte Carlo loop."""

from functools import reduce

from cohortq.engine import draws
from cohortq.engine.builder import Value
from cohortq.engine.world import Observed, World
from cohortq.errors import located
from cohortq.kernels.machine import Op
from cohortq.language.tree import Name
from cohortq.methods.gformula.equations import Equation
from cohortq.methods.gformula.first_period import FirstPeriod
from cohortq.models.design import Design


class Model:
    """One regression in one world. Its parameters are laid out as `fitting._Local.parameters` gives them."""

    def __init__(self, world: World, key: tuple[str, int], design: Design, predictors: int) -> None:
        builder = world.builder
        columns = [world.value(tree) for tree in design.trees()]
        p = len(columns)
        places = builder.reserve(key, (predictors + 1) * p + 3)
        self.predictors = [builder.linear(places[k * p : (k + 1) * p], columns) for k in range(predictors)]
        self.sigma, self.low, self.high = map(builder.parameter, places[-p - 3 : -p])
        test = builder.linear(places[-p:], columns)
        self.aliased = builder.apply(Op.LESS, builder.one, builder.apply(Op.MULTIPLY, test, test))
        self.strangers = [world.value(tree) for tree in design.unknown_levels()]


class Drawing:
    def __init__(
        self, equation: Equation, candidate: int, first_period: FirstPeriod, *, aliased: bool
    ) -> None:
        """With `aliased`, the loop also looks for rows whose prediction an aliased column would decide."""
        self.name = equation.name
        self._equation = equation
        self._candidate = candidate
        self._observed_first = equation.name not in first_period.drawn
        self._follows_a_change = equation.name in first_period.follows
        self._aliased = aliased

    def _models(self, world: World) -> list[Model]:
        equation = self._equation
        designs = equation.designs[self._candidate]
        predictors = max(1, len(equation.levels) - 1)
        return [
            Model(world, (equation.place, part), design, predictors) for part, design in enumerate(designs)
        ]

    def _watch(self, world: World, models: list[Model], used: Value | None) -> None:
        builder = world.builder
        tests = [test for model in models for test in (*model.strangers, *[model.aliased] * self._aliased)]
        if tests and not world.overrules(self.name):
            anywhere = reduce(builder.either, tests)
            world.undetermined = builder.either(world.undetermined, builder.both(used, anywhere) or anywhere)

    def hazard(self, world: World) -> Value:
        with located(self._equation.place):
            models = self._models(world)
            where = world.optional(self._equation.where)
        self._watch(world, models, where)
        return world.builder.where(
            where, world.builder.apply(Op.EXPIT, models[0].predictors[0]), world.builder.zero
        )

    def draw(self, world: World) -> Value:
        equation = self._equation
        builder = world.builder
        later = builder.step() if self._observed_first else None
        with located(equation.place):
            value = world.value(equation.otherwise)
            if equation.kind is not None:
                models = self._models(world)
                where = world.optional(equation.where)
                used = builder.both(where, later)
                value = builder.where(where, self._from_model(world, models, None, where), value)
                if equation.kind == "absorbing":
                    before = world.value(equation.previous)
                    used = builder.both(used, builder.apply(Op.EQUAL, before, builder.zero))
                    value = builder.where(before, builder.one, value)
                self._watch(world, models, used)
        return value if later is None else builder.where(later, value, self._at_entry(world, value))

    def _at_entry(self, world: World, simulated: Value) -> Value:
        """The observed value stands, but for what follows by definition from a change that the strategy made."""
        equation = self._equation
        builder = world.builder
        apply = world.builder.apply
        observed = builder.input(Observed(Name(self.name)))
        if not self._follows_a_change or (equation.where is None and equation.kind is not None):
            return observed
        now = world.value(equation.otherwise)
        then = builder.input(Observed(equation.otherwise))
        # A number moves by as much as its expression does: on a first row the two need not be equal.
        moved = now if equation.text else apply(Op.ADD, observed, apply(Op.SUBTRACT, now, then))
        stated = apply(Op.WHERE, apply(Op.EQUAL, now, then), observed, moved)
        stated = apply(Op.WHERE, apply(Op.IS_MISSING, then), observed, stated)
        if equation.where is None:
            return stated
        holds = world.value(equation.where)
        held = builder.input(Observed(equation.where))
        return apply(
            Op.WHERE,
            holds,
            apply(Op.WHERE, held, observed, simulated),
            apply(Op.WHERE, held, simulated, stated),
        )

    def redraw(self, world: World, limit: Value, needed: Value) -> Value:
        redrawn = self._from_model(world, self._models(world), limit, needed)
        return world.builder.where(world.optional(self._equation.where), redrawn, limit)

    def _from_model(
        self, world: World, models: list[Model], limit: Value | None, needed: Value | None
    ) -> Value:
        builder = world.builder
        apply = world.builder.apply
        options = self._equation.options
        u = builder.random(f"{'draw' if limit is None else 'redraw'} {self.name}")
        model = models[-1]
        kind = options.type
        eta = model.predictors[0]
        if kind in ("binary", "absorbing"):
            return draws.bernoulli(builder, u, apply(Op.EXPIT, eta))
        if kind == "count":
            return draws.poisson(builder, u, apply(Op.EXP, eta), limit, needed)
        if kind == "categorical":
            top = reduce(lambda a, b: apply(Op.MAX, a, b), model.predictors, builder.zero)
            masses = [
                apply(Op.EXP, apply(Op.SUBTRACT, log_odds, top))
                for log_odds in (builder.zero, *model.predictors)
            ]
            return draws.categorical(builder, u, masses, self._equation.levels.tolist())
        if kind in ("lognormal", "zero_inflated"):
            value = draws.lognormal(builder, u, eta, model.sigma, limit, needed)
        else:
            low, high = (
                None if bound is None else builder.constant(bound) for bound in (options.lower, options.upper)
            )
            high = apply(Op.MIN, high, limit) if high and limit else high or limit
            value = draws.normal(builder, u, eta, model.sigma, low, high, needed)
        if options.clip:
            value = apply(Op.MAX, apply(Op.MIN, value, model.high), model.low)
        if kind == "zero_inflated" and limit is None:  # a limit lowers an exposure, and does not remove it
            chance = apply(Op.EXPIT, models[0].predictors[0])
            value = apply(
                Op.WEIGH, draws.bernoulli(builder, builder.random(f"any {self.name}"), chance), value
            )
        return value
