"""The generator whose structural equations stand in the spec."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, create_model, model_validator

from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.data.cohort import Cohort, Layout
from cohortq.engine.builder import Builder, Value
from cohortq.engine.program import Outcome, Program, gather
from cohortq.engine.strategies import NATURAL, Limit, Rules, Setting, Strategies, compile_strategies
from cohortq.engine.world import Observed, World
from cohortq.errors import InputError, located
from cohortq.generators.base import Generator, Source, Truth
from cohortq.generators.equations import NEEDS, Declaration, Ending, Equation, expression
from cohortq.generators.process import Period, Piece, Process, refuse_invalid, watch
from cohortq.generators.spells import ENTRY, EXIT, as_spells
from cohortq.kernels.machine import Op
from cohortq.language.checker import condition
from cohortq.language.evaluate import evaluate
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Label, Section, Simulation, validated

CLUSTER = "cluster"


class Stated(Section):
    """A truth that the spec knows."""

    quantity: str
    strategy: str = ""
    outcome: str = ""
    term: str = ""
    time: float | None = None
    value: Setting


class Declared(Section):
    periods: int = Field(ge=1, le=100_000)
    time: Label = "t"
    start: Setting = 0
    at_risk: str | None = None
    while_: str | None = Field(default=None, alias="while")
    cluster_size: int | None = Field(default=None, ge=2, le=256)
    per_cluster: list[Declaration] = []
    baseline: list[Declaration] = []
    variables: list[Declaration] = []
    censoring: list[Ending] = []
    outcomes: list[Ending] = []
    strategies: Strategies = {}
    truths: list[Stated] = []
    spells: bool = False
    event_time: str | None = None

    @property
    def declarations(self) -> list[Declaration]:
        return [*self.per_cluster, *self.baseline, *self.variables]

    @model_validator(mode="after")
    def _has_clusters(self) -> Self:
        if self.per_cluster and self.cluster_size is None:
            raise ValueError("`per_cluster` needs `cluster_size`, the number of people who share each value.")
        return self

    @model_validator(mode="after")
    def _suits_spells(self) -> Self:
        measured = [variable.name for variable in self.variables if not variable.unmeasured]
        if self.event_time is not None and not (self.spells and self.event_time in measured):
            raise ValueError(
                "`event_time` is for `spells = true`, and names one of `variables` that is measured."
            )
        if self.spells and self.censoring:
            raise ValueError(
                "`censoring` hides a whole period, which spells cannot. End follow-up with `while`."
            )
        return self


class Size(Section):
    n: int = Field(default=1000, ge=2, le=50_000_000)


def free_parameters(simulation: Simulation, base: type[Section]) -> type[Section]:
    """`n`, and whatever numbers [simulation.parameters] names."""
    fields: dict[str, Any] = {
        f"p{k}": (float | bool, Field(alias=name))
        for k, name in enumerate(simulation.parameters)
        if name != "n"
    }
    return create_model("Parameters", __base__=base, **fields)


def constant(setting: float | str, parameters: Mapping[str, float]) -> float:
    """The value of an expression of parameters."""
    scope = Scope(dict.fromkeys(parameters), no_order="has no meaning here.")
    values = Cohort(
        Layout(scope, {}, {}), np.zeros(1, np.int64), lambda name: np.full(1, float(parameters[name])), str
    )
    if not np.isfinite(value := float(evaluate(expression(setting, scope), values)[0])):
        raise InputError(f'"{setting}" has no finite value. Correct it.')
    return value


def stated_truths(stated: Sequence[Stated], parameters: Mapping[str, float]) -> dict[Key, Truth]:
    with located("simulation.truths"):
        return {
            Key(**truth.model_dump(exclude={"value"})): Truth(constant(truth.value, parameters))
            for truth in stated
        }


def _declared_scope(given: Declared, parameters: Collection[str]) -> Scope:
    declared = given.declarations
    readable = [given.time, *parameters, *(declaration.name for declaration in declared)]
    endings = [ending.name for ending in (*given.censoring, *given.outcomes)]
    made = [
        "id",
        "at_risk",
        *([ENTRY, EXIT] if given.spells else []),
        *([CLUSTER] if given.cluster_size else []),
    ]
    names = [*made, *readable, *endings]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"simulation: the name '{repeated}' is taken, or is used twice. Choose another.")
    scope = Scope(dict.fromkeys(readable), no_entry="is for analyses. In a generator, write first().")
    for declaration in declared:
        with located(f"simulation: {declaration.name}"):
            scope.columns[declaration.name] = declaration.labels(scope)
    return scope


def _before_the_first_period(scope: Scope, given: Declared) -> Scope:
    later = [given.time, *(declaration.name for declaration in given.variables)]
    unusable = {name: f"'{name}' has no value before the first period." for name in later}
    return replace(scope, no_order="has no meaning before the first period.", unusable=unusable)


def _of_clusters(once: Scope, given: Declared) -> Scope:
    of_people = {
        d.name: f"'{d.name}' is a person's, and a cluster is drawn before its people." for d in given.baseline
    }
    return replace(once, unusable=once.unusable | of_people)


class DeclaredProcess(Process):
    def __init__(self, given: Declared, parameters: Mapping[str, float]) -> None:
        super().__init__()
        self.time = given.time
        self.periods = given.periods
        self.outcomes = [end.name for end in given.outcomes]
        self.scope = scope = _declared_scope(given, parameters)
        self._cluster_size = given.cluster_size
        self._layout = Layout(
            scope, {name: Number(float(value)) for name, value in parameters.items()}, {}, given.time
        )
        once = _before_the_first_period(scope, given)
        self._per_cluster = [
            Equation(declaration, "per_cluster", _of_clusters(once, given))
            for declaration in given.per_cluster
        ]
        self._baseline = [Equation(declaration, "baseline", once) for declaration in given.baseline]
        self._variables = [Equation(declaration, "variables", scope) for declaration in given.variables]
        self._endings = [
            Equation(Declaration(name=ending.name, bernoulli=ending.hazard), key, scope)
            for key, endings in (("censoring", given.censoring), ("outcomes", given.outcomes))
            for ending in endings
        ]
        with located("simulation.start"):
            self._start = expression(given.start, once)
        with located("simulation.at_risk"):
            self._at_risk = condition(given.at_risk, scope)
        with located("simulation.while"):
            self._following = condition(given.while_, scope)
        self._declared = {d.name for d in (*given.baseline, *given.variables)}
        self.hidden = [d.name for d in given.declarations if d.unmeasured]
        with located("simulation"):
            self.strategies = self.compile(given.strategies)
        self._first = self._compile_once(self._baseline, self._start)
        self._of_clusters = self._compile_once(self._per_cluster, Number(0))

    def compile(self, strategies: Strategies) -> dict[str, Rules]:
        compiled = compile_strategies(strategies, NATURAL, self.scope, simulated=True)
        limited = {e.name for e in self._variables if e.kind not in ("bernoulli", "categorical", "value")}
        for strategy, rules in compiled.items():
            for name, rule in rules.items():
                if name not in self._declared:
                    raise InputError(f"strategies.{strategy}.{name}: this rule needs a declared variable.")
                if isinstance(rule, Limit) and name not in limited:
                    raise InputError(
                        f"strategies.{strategy}.{name}: a limit needs a continuous or count variable of `variables`."
                    )
                if mediator := self._drawn_too_early(name, rules):
                    raise InputError(
                        f"strategies.{strategy}.{name}: '{mediator}' reads '{name}' in `baseline`, before any strategy "
                        "acts, so the truth would lack the effect through it. Declare it in `variables`."
                    )
        return compiled

    def _drawn_too_early(self, variable: str, rules: Rules) -> str | None:
        """A baseline variable that follows from this one, and that something later reads."""
        following = [variable]
        for equation in self._baseline:
            if equation.name not in rules and equation.reads.intersection(following):
                following.append(equation.name)
        read_later = {name for equation in (*self._variables, *self._endings) for name in equation.reads}
        return next((name for name in following[1:] if name in read_later), None)

    def _world(self, builder: Builder, rules: Rules, drawn: Sequence[Equation]) -> World:
        return World(builder, self._layout, rules, {equation.name for equation in drawn}, self.scope.columns)

    def _compile_once(self, equations: Sequence[Equation], start: Expression) -> Program:
        """For what is drawn before the first period."""
        world = self._world(builder := Builder(), {}, equations)
        world.live(equations)
        for equation in equations:
            builder.record(equation.name, world.value(Name(equation.name)))
        builder.record(None, builder.apply(Op.FLOOR, world.value(start)))
        watch(builder, _invalid(world, equations), builder.apply(Op.PRESENT))
        return Program(builder)

    def period(self, builder: Builder, rules: Rules) -> Period:
        world = self._world(builder, rules, self._variables)
        world.acting = self._at_risk  # what happens before entry is history, which no strategy changes
        world.live(self._variables)
        columns = {equation.name: world.value(Name(equation.name)) for equation in self._variables}
        hazards = {equation.name: equation.chance(world) for equation in self._endings}
        following = world.optional(self._following)
        at_risk = world.optional(self._at_risk)
        world.close()
        columns |= {} if at_risk is None else {"at_risk": builder.apply(Op.UNEQUAL, at_risk, builder.zero)}
        return Period(
            columns, following, at_risk, hazards, _invalid(world, [*self._variables, *self._endings])
        )

    def _cluster_values(self, n: int, random: np.random.Generator) -> dict[str, Floats]:
        """For each person. A cluster's label is a random number, which no other piece has."""
        if self._cluster_size is None:
            return {}
        cluster = np.arange(n) // self._cluster_size
        drawn = _run(self._of_clusters, {}, np.zeros(cluster[-1] + 1), 1, random)
        refuse_invalid(drawn.tallies)
        values = {
            str(name): of_clusters[0] for name, of_clusters in drawn.records.items() if name is not None
        }
        values[CLUSTER] = random.random(cluster[-1] + 1)
        return {name: of_clusters[cluster] for name, of_clusters in values.items()}

    def piece(self, program: Program, n: int, random: np.random.Generator) -> Piece:
        shared = self._cluster_values(n, random)
        drawn = _run(self._first, shared, np.zeros(n), 1, random)
        refuse_invalid(drawn.tallies)
        if not (drawn.records[None] >= 0).all():
            raise InputError("simulation.start: this is below 0, or missing, for some people. Correct it.")
        order = drawn.records[None][0].argsort(kind="stable")
        fixed = {str(name): values[0, order] for name, values in drawn.records.items() if name is not None}
        fixed |= {name: values[order] for name, values in shared.items()}
        return Piece(_run(program, fixed, drawn.records[None][0, order], self.periods, random), fixed)


def _invalid(world: World, equations: Sequence[Equation]) -> dict[str, Value]:
    return {
        f"{e.place}: {NEEDS[e.kind]}, but for some people it is not. Correct its equation.": e.invalid.pop(
            world
        )
        for e in equations
        if world in e.invalid
    }


def _run(
    program: Program, fixed: Mapping[str, Floats], start: Floats, periods: int, random: np.random.Generator
) -> Outcome:
    """`start` is in rising order. Nothing comes before it, so all that is not a baseline column is the time, or 0."""
    inputs = np.zeros((len(program.inputs), len(start)))
    for k, key in enumerate(program.inputs):
        if (
            isinstance(key, Observed)
            and isinstance(key.tree, Call)
            and key.tree.function in ("days", "years")
        ):
            raise InputError(f"simulation: a generator has no dates, so it cannot use {key.tree.function}().")
        if isinstance(key, Observed) and not key.back:
            inputs[k] = fixed.get(key.tree.name, start) if isinstance(key.tree, Name) else start
    entry = np.minimum(start, periods).astype(np.int64)
    pseudo_people = gather(np.arange(len(start)), np.zeros(len(start), np.int64), entry, np.array([[0, 1]]))
    return program.run(program.parameters(1), inputs, pseudo_people, periods, int(random.integers(2**63)))


class DeclaredGenerator(Generator):
    keys: Collection[str] = [field.alias or name for name, field in Declared.model_fields.items()]

    @classmethod
    def parameters(cls, simulation: Simulation) -> type[Section]:
        return free_parameters(simulation, Size)

    def declaration(self, simulation: Simulation) -> Mapping[str, Any]:
        return simulation.optional()

    def __init__(self, parameters: Size, simulation: Simulation, source: Source | None = None) -> None:
        given = validated(Declared, self.declaration(simulation), "simulation")
        values = {
            key: value
            for key, value in parameters.model_dump(by_alias=True).items()
            if not isinstance(value, str)
        }
        self._n = parameters.n
        self._process = DeclaredProcess(given, values)
        self._stated = stated_truths(given.truths, values)
        self._given = given
        follow_up = {"entry": ENTRY, "exit": EXIT} if given.spells else {"time": given.time}
        self.shape = {"id": "id", **follow_up} | ({"at_risk": "at_risk == 1"} if given.at_risk else {})

    def check(self, random: np.random.Generator) -> None:
        self._process.check(random)

    def scope(self, columns: Collection[str]) -> Scope:
        of_process = self._process.scope
        hidden = {
            name: f"'{name}' is unmeasured, so an analysis cannot use it." for name in self._process.hidden
        }
        return Scope(
            {name: of_process.columns.get(name) for name in (*columns, *hidden)},
            of_process.vocabulary,
            hidden,
        )

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        periods = self._process.generate(self._n, random)
        given = self._given
        if given.cluster_size:
            periods[CLUSTER] = np.unique(periods[CLUSTER], return_inverse=True)[1].astype(float) + 1
        return (
            as_spells(periods, given.time, self._process.outcomes, given.event_time)
            if given.spells
            else periods
        )

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        truths = self._process.truths(n, random, estimand)
        if self._given.spells:  # on which an area is exact, and not a sum over periods
            truths = {
                key: truth
                for key, truth in truths.items()
                if not key.quantity.startswith(("rmst", "time_lost"))
            }
        return truths | self._stated


class BuiltIn(DeclaredGenerator):
    """A generator with a name and parameters of its own, whose equations are said in the same language."""

    keys: Collection[str] = ("strategies", "truths")

    @classmethod
    def parameters(cls, simulation: Simulation) -> type[Section]:
        return cls.Parameters

    @abstractmethod
    def equations(self) -> Mapping[str, Any]: ...

    def declaration(self, simulation: Simulation) -> Mapping[str, Any]:
        return {**self.equations(), **simulation.optional()}
