"""Cohorts like the user's own: the models of a g-formula analysis as the generator, with chosen coefficients changed.

People are drawn from the cohort with their history before entry. From there on everything is simulated.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.engine.builder import Builder
from cohortq.engine.program import Program
from cohortq.engine.strategies import NATURAL, Rules, Setting, Strategies, compile_strategies
from cohortq.errors import InputError, located, suggest
from cohortq.generators.base import Generator, Source, Truth
from cohortq.generators.declared import Stated, constant, free_parameters, stated_truths
from cohortq.generators.process import Period, Piece, Process
from cohortq.kernels.machine import Op
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.scope import Scope
from cohortq.language.tree import Name
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Data, Section, Simulation, validated

if TYPE_CHECKING:
    from cohortq.methods.gformula.estimator import GFormulaEstimator, Parameters

_ROW = "`row`"  # each simulated person's entry row in the cohort. No column can have this name


class FittedKeys(Section):
    analysis: str
    coefficients: dict[str, dict[str, Setting]] = {}
    strategies: Strategies = {}
    truths: list[Stated] = []


class AnySize(Section):
    n: int | None = Field(default=None, ge=2, le=50_000_000)


class FittedProcess(Process):
    def __init__(self, estimator: "GFormulaEstimator", fits: "Parameters", strategies: Strategies) -> None:
        super().__init__()
        self._estimator = estimator
        self._method = estimator.method
        self._fits = fits
        self.time = str(self._method.layout.time)
        self.origin = estimator.origin
        self.periods = estimator.periods
        self.outcomes = [equation.name for equation in self._method.causes]
        with located("simulation"):
            self.strategies = self.compile(strategies)

    def compile(self, strategies: Strategies) -> dict[str, Rules]:
        compiled = compile_strategies(strategies, NATURAL, self._method.layout.scope, simulated=True)
        self._method.check_rules(compiled)
        self._method.require_first_period_drawn(compiled)
        return compiled

    def period(self, builder: Builder, rules: Rules) -> Period:
        loop = self._method.loop
        world, hazards, following = loop.period(builder, rules, self._estimator.chosen, aliased=False)
        columns = {equation.name: world.value(Name(equation.name)) for equation in loop.variables}
        world.close()
        named = dict(zip(self.outcomes, hazards, strict=True))
        message = (
            "simulation.coefficients: with these, '{}' has no finite value for some people. Make them milder."
        )
        invalid = {
            message.format(name): builder.apply(Op.IS_MISSING, value)
            for name, value in (columns | named).items()
        }
        return Period(columns, following, None, named, invalid)

    def piece(self, program: Program, n: int, random: np.random.Generator) -> Piece:
        population = self._estimator.population
        pseudo_people = population.sample(n, random)
        outcome = program.run(
            *self._estimator.load(program, self._fits),
            pseudo_people,
            self.periods,
            int(random.integers(2**63)),
        )
        return Piece(outcome, {_ROW: population.rows[pseudo_people.person].astype(float)})


class Fitted(Generator):
    keys: Collection[str] = FittedKeys.model_fields.keys()
    needs_data = True

    @classmethod
    def parameters(cls, simulation: Simulation) -> type[Section]:
        return free_parameters(simulation, AnySize)

    def __init__(self, parameters: AnySize, simulation: Simulation, source: Source | None = None) -> None:
        assert source is not None
        given = validated(FittedKeys, simulation.optional(), "simulation")
        values = parameters.model_dump(by_alias=True)
        with located("simulation.analysis"):
            self._cohort = source.cohort
            estimator = source.gformula(given.analysis)
        if self._cohort.layout.time is None:
            raise InputError("data: a fitted generator needs one row per person and period. Name a `time`.")
        if estimator.method.measures:
            raise InputError(
                "simulation.analysis: this generator makes events, and no outcome `at` a time. Name another analysis."
            )
        self._n = values["n"] = parameters.n or len(estimator.population.rows)
        self._process = FittedProcess(
            estimator, _changed(estimator, given.coefficients, values), given.strategies
        )
        self._stated = stated_truths(given.truths, values)
        method = estimator.method
        self._made = [
            self._process.time,
            *(equation.name for equation in (*method.variables, *method.causes)),
        ]
        # Nobody is lost, and an eliminated cause never happens.
        self._never = [name for name in method.endings if name not in self._made]
        self._id = source.id
        self._carried = self._fixed_columns(self._cohort)

    def _fixed_columns(self, cohort: Cohort) -> list[str]:
        rows = cohort.at_risk
        scope = cohort.scope
        starts = group_starts(cohort.person[rows])
        others = {"id", self._id, *self._made, *self._never, *scope.unusable, *cohort.layout.definitions}
        return [
            name
            for name in (*scope.columns, *scope.texts_of_numbers)
            if name not in others and constant_within(cohort[name][rows], starts)
        ]

    def describe(self, data: Data) -> Data:
        data = data.as_stored()
        derive = {name: text for name, text in data.derive.items() if name not in (*self._made, *self._never)}
        return data.model_copy(update={"id": "id", "derive": derive})

    def check(self, random: np.random.Generator) -> None:
        self._process.check(random)

    def scope(self, columns: Collection[str]) -> Scope:
        of_cohort = self._cohort.scope
        left = [
            name
            for name in of_cohort.columns
            if name not in columns and name not in self._cohort.layout.definitions
        ]
        absent = {
            name: f"'{name}' is neither fixed nor one of the g-formula's variables, so it is not generated."
            for name in left
        }
        labels = {
            name: of_cohort.columns.get(name)
            for name in (*columns, *absent)
            if name not in of_cohort.texts_of_numbers
        }
        traits = {name: of_cohort.traits_of(name) for name in labels}
        return Scope(
            labels,
            of_cohort.vocabulary,
            absent,
            traits,
            of_cohort.texts_of_numbers,
            of_cohort.sample,
            used=of_cohort.used,
        )

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        drawn = self._process.generate(self._n, random)
        cohort = self._cohort
        starts = group_starts(drawn["id"].astype(np.int64))
        entry = drawn[_ROW][starts[:-1]].astype(np.int64)
        before = entry - cohort.starts[cohort.person[entry]]
        lengths = before + np.diff(starts)
        person = np.repeat(np.arange(len(entry)), lengths)
        step = np.arange(len(person)) - (lengths.cumsum() - lengths + before)[person]  # negative before entry
        source = entry[person] + np.minimum(step, 0)
        later = step >= 0
        columns = {
            "id": person + 1.0,
            **{name: cohort[name][source] for name in (*self._made, *self._carried, *self._never)},
        }
        for name in (*self._made, *self._never):
            columns[name][later] = drawn.get(name, 0.0)
        return columns

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        return self._process.truths(n, random, estimand) | self._stated


def _changed(
    estimator: "GFormulaEstimator", changes: Mapping[str, Mapping[str, Any]], parameters: Mapping[str, float]
) -> "Parameters":
    """The full-data fits, with each named coefficient set to an expression in which `fitted` is its estimate."""
    fits = {
        place: [(part, cells, values.copy()) for part, cells, values in of_model]
        for place, of_model in estimator.full.items()
    }
    for name, settings in changes.items():
        with located(f"simulation.coefficients.{name}"):
            models = [
                (fitted.terms(part), fitted.design(part).mixtures, values)
                for fitted in estimator.fitted
                if fitted.equation.name == name
                for part, _, values in fits[fitted.equation.place]
            ]
            if not models:
                known = [fitted.equation.name for fitted in estimator.fitted]
                raise InputError(f"the analysis has no model of '{name}'. {suggest(name, known)}")
            for term, setting in settings.items():
                if not any(term in terms for terms, _, _ in models):
                    raise InputError(f"its model has no term '{term}'. {suggest(term, models[-1][0])}")
                for terms, mixtures, values in models:
                    if term in terms:
                        _set_coefficient(values, mixtures, terms.index(term), setting, parameters)
    return fits


def _set_coefficient(
    values: Floats, mixtures: Floats, position: int, setting: float | str, parameters: Mapping[str, float]
) -> None:
    """`values` begin with the coefficients that were fitted, which `mixtures` makes the formula's of."""
    level, place = divmod(position, len(mixtures))
    beta = values[level * len(mixtures) :][: len(mixtures)]
    fitted = mixtures[place] @ beta
    wanted = constant(setting, {**parameters, "fitted": fitted})
    direction = np.linalg.solve(mixtures, np.eye(len(mixtures))[place])
    beta[:] = (beta - fitted * direction) + wanted * direction
