"""Step 4 of the g-formula: a fitted equation as part of the Monte Carlo loop."""

from functools import reduce
from typing import NamedTuple

from cohortq.engine import draws
from cohortq.engine.builder import Value
from cohortq.engine.world import Observed, World
from cohortq.errors import located
from cohortq.kernels.machine import Op
from cohortq.language.tree import Name
from cohortq.methods.gformula.equations import Equation
from cohortq.methods.gformula.first_period import FirstPeriod
from cohortq.models.design import Design

_INVERSE_LINKS = {"binary": Op.EXPIT, "count": Op.EXP}


class Model:
    """One regression in one world. Its parameters are laid out as `LocalFit.parameters` gives them."""

    def __init__(self, world: World, key: tuple[str, int], design: Design, predictors: int) -> None:
        builder = world.builder
        columns = [world.value(tree) for tree in design.trees()]
        p = len(columns)
        places = builder.reserve(key, (predictors + 1) * p + 3)
        self.predictors = [builder.linear(places[k * p : (k + 1) * p], columns) for k in range(predictors)]
        self.sigma, self.low, self.high = map(builder.parameter, places[-p - 3 : -p])
        test = builder.linear(places[-p:], columns)
        self.aliased = builder.apply(Op.LESS, builder.one, builder.apply(Op.MULTIPLY, test, test))
        self.strangers = [
            world.value(tree) for tree in design.unknown_levels() if tree not in world.never_true
        ]


class _Form(NamedTuple):
    equation: Equation
    models: list[Model]  # of its parts
    applies: Value | None  # None is everywhere


def _models(world: World, equation: Equation, candidate: int) -> list[Model]:
    predictors = max(1, len(equation.levels) - 1)
    designs = equation.designs[candidate]
    return [Model(world, (equation.place, part), design, predictors) for part, design in enumerate(designs)]


def _of_each_row(world: World, forms: list[_Form], values: list[Value]) -> Value:
    """The value of whichever form applies."""
    value = values[-1]
    for form, of_form in zip(forms[:-1], values, strict=False):
        value = world.builder.where(form.applies, of_form, value)
    return value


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

    def _forms(self, world: World) -> list[_Form]:
        builder = world.builder
        forms = []
        left: Value | None = None  # where no earlier alternative holds
        for when, equation in self._equation.alternatives:
            holds = builder.apply(Op.UNEQUAL, world.value(when), builder.zero)
            forms.append(_Form(equation, _models(world, equation, 0), builder.both(left, holds)))
            left = builder.both(left, builder.apply(Op.EQUAL, holds, builder.zero))
        return [*forms, _Form(self._equation, _models(world, self._equation, self._candidate), left)]

    def _watch(self, world: World, forms: list[_Form], used: Value | None) -> None:
        builder = world.builder
        for _, models, applies in forms:
            tests = [
                test for model in models for test in (*model.strangers, *[model.aliased] * self._aliased)
            ]
            if tests and not world.overrules(self.name):
                anywhere = reduce(builder.either, tests)
                there = builder.both(builder.both(used, applies), anywhere)
                world.undetermined = builder.either(world.undetermined, there or anywhere)

    def mean(self, world: World, used: Value | None = None) -> Value:
        """Of an outcome, which for an event is its hazard. It is 0 outside its `where`, and where it is not `used`."""
        builder = world.builder
        with located(self._equation.place):
            forms = self._forms(world)
            where = builder.both(used, world.optional(self._equation.where))
        self._watch(world, forms, where)
        link = _INVERSE_LINKS.get(str(self._equation.kind))
        eta = _of_each_row(world, forms, [form.models[0].predictors[0] for form in forms])
        return builder.where(where, eta if link is None else builder.apply(link, eta), builder.zero)

    def draw(self, world: World) -> Value:
        equation = self._equation
        builder = world.builder
        later = builder.step() if self._observed_first else None
        with located(equation.place):
            value = world.value(equation.otherwise)
            if equation.kind is not None:
                forms = self._forms(world)
                where = world.optional(equation.where)
                used = builder.both(where, later)
                value = builder.where(where, self._from_models(world, forms, None, where), value)
                if equation.kind == "absorbing":
                    before = world.value(equation.previous)
                    used = builder.both(used, builder.apply(Op.EQUAL, before, builder.zero))
                    value = builder.where(before, builder.one, value)
                self._watch(world, forms, used)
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
        redrawn = self._from_models(world, self._forms(world), limit, needed)
        return world.builder.where(world.optional(self._equation.where), redrawn, limit)

    def _from_models(
        self, world: World, forms: list[_Form], limit: Value | None, needed: Value | None
    ) -> Value:
        drawn = [
            self._from_model(world, form, limit, world.builder.both(needed, form.applies)) for form in forms
        ]
        return _of_each_row(world, forms, drawn)

    def _from_model(self, world: World, form: _Form, limit: Value | None, needed: Value | None) -> Value:
        models = form.models
        builder = world.builder
        apply = world.builder.apply
        options = form.equation.options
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
            value = apply(Op.CLIP, value, model.low, model.high)
        if kind == "zero_inflated" and limit is None:  # a limit lowers an exposure, and does not remove it
            chance = apply(Op.EXPIT, models[0].predictors[0])
            value = apply(
                Op.WEIGH, draws.bernoulli(builder, builder.random(f"any {self.name}"), chance), value
            )
        return value
