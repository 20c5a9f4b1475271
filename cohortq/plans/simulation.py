"""The plan of a simulation study: truths, and replicates."""

from contextlib import suppress
from functools import cache, partial

import numpy as np
import pandas as pd

from cohortq.arrays import Floats
from cohortq.batch import Batch
from cohortq.collector import Collector
from cohortq.data.build import build_layout
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, counted, suggest
from cohortq.generators import GENERATORS
from cohortq.generators.base import Generator
from cohortq.methods.base import Estimates, Method
from cohortq.plans.base import OVERHEAD, WORK_A_SECOND, Plan, in_analysis
from cohortq.results import Failure
from cohortq.spec.scenarios import scenarios
from cohortq.spec.schema import Simulation, Spec, validated
from cohortq.streams import Stream


class Scenario:
    """A generator, and the layout of the data sets that it makes."""

    def __init__(self, spec: Spec, generator: Generator, pilot: Stream) -> None:
        self.generator = generator
        columns = generator.generate(pilot.generator())
        self._layout = build_layout(spec.data.model_copy(update=generator.shape), generator.scope(columns))
        self.pilot = self._cohort(columns)

    def generate(self, stream: Stream) -> Cohort:
        return self._cohort(self.generator.generate(stream.generator()))

    def _cohort(self, columns: dict[str, Floats]) -> Cohort:
        person = columns["id"].astype(np.int64) - 1
        return Cohort(self._layout, person, columns.__getitem__, lambda row: f"generated row {row + 1}")


class SimulationPlan(Plan):
    """Levels and knots are fixed on a pilot data set of each scenario, so that all replicates fit one model."""

    def __init__(self, spec: Spec, simulation: Simulation) -> None:
        super().__init__(spec)
        self._simulation, self.replicates = simulation, simulation.replicates
        if (kind := GENERATORS.get(simulation.generator)) is None:
            nearest = suggest(simulation.generator, GENERATORS)
            raise InputError(
                f"simulation.generator: there is no generator '{simulation.generator}'. {nearest}"
            )
        if extra := [key for key in simulation.optional() if key not in kind.keys]:
            raise InputError(
                f"simulation.{extra[0]}: the generator '{simulation.generator}' does not take this. Remove it."
            )
        parameters = kind.parameters(simulation)
        validated(parameters, simulation.parameters, "simulation.parameters")
        self._generators = {}
        for name, own in scenarios(simulation).items():
            place = f"simulation.scenarios.{name}" if name in simulation.scenarios else "simulation.grid"
            self._generators[name] = kind(
                validated(parameters, {**simulation.parameters, **own}, place), simulation
            )
        self.scenarios = list(self._generators)
        self._current: tuple[str, Scenario, dict[str, Method]] | None = None

    def scenario(self, name: str) -> tuple[Scenario, dict[str, Method]]:
        """Only the scenario in hand is kept: chunks come in order, and a grid's pilots could fill the memory."""
        if self._current is None or self._current[0] != name:
            scenario = Scenario(self.spec, self._generators[name], self._stream(name, 0, "data"))
            self._current = name, scenario, self._compile(scenario.pilot)
        return self._current[1:]

    def check(self) -> float:
        most = 0.0
        for name in self.scenarios:
            work = 0.0
            self._generators[name].check(self._stream(name, 0, "truth").generator())
            for analysis, method in self.scenario(name)[1].items():
                with in_analysis(analysis), suppress(EstimationError):  # that may be the pilot's bad luck
                    work += OVERHEAD + method.reference.work
            most = max(most, work, OVERHEAD)
        return most / WORK_A_SECOND

    def describe(self) -> list[str]:
        size = f"{counted(len(self.scenarios), 'scenario')} of {counted(self.replicates, 'replicate')}"
        return [f"Simulation: {self._simulation.generator}, {size}", self._describe_analyses()]

    def data(self, scenario: str, replicate: int) -> pd.DataFrame:
        """The data set that a replicate analyses, without the unmeasured variables."""
        generator = self._generators[scenario]
        columns = generator.generate(self._stream(scenario, replicate, "data").generator())
        scope, table = generator.scope(columns), {}
        for name, values in columns.items():
            if scope.columns[name] is not None:
                table[name] = pd.Series(values).map(dict(enumerate(scope.vocabulary.labels)))
            else:
                whole = ((values % 1 == 0) & (np.abs(values) < 2**53) | np.isnan(values)).all()
                table[name] = pd.Series(values).astype("Int64" if whole else float)
        return pd.DataFrame({name: column for name, column in table.items() if name not in scope.unusable})

    def _reference(self, scenario: str) -> Batch:
        source, methods = self.scenario(scenario)
        batch = Batch(scenario, 0, [], np.empty((1, 0, 4)))
        try:
            random = self._stream(scenario, 0, "truth")
            find = cache(
                lambda estimand: source.generator.truths(
                    self._simulation.truth_n, random.generator(), estimand
                )
            )
            truths = {
                (name, key): truth
                for name, method in methods.items()
                for key, truth in find(method.estimand).items()
            }
            batch.rows = list(truths)
            batch.values = np.array([[*truth, np.nan, np.nan] for truth in truths.values()]).reshape(
                1, len(truths), 4
            )
        except EstimationError as error:
            batch.failures.append(Failure(0, "", str(error)))
        for name, method in methods.items():
            with suppress(EstimationError):
                notes = method.reference.explain(self._stream(scenario, 0, f"analysis {name}")).notes
                batch.notes += [(name, f"in a pilot data set, {note}") for note in notes]
        return batch

    def _replicates(self, scenario: str, first: int, count: int) -> Batch:
        source, methods = self.scenario(scenario)
        collector = Collector(scenario, first, count, self.spec.bootstrap.level)
        for replicate in range(first, first + count):
            cohort = source.generate(self._stream(scenario, replicate, "data"))
            for name, method in methods.items():
                stream = self._stream(scenario, replicate, f"analysis {name}")
                collector.attempt(replicate, name, partial(_analyse, method, cohort, stream))
        return collector.batch()


def _analyse(method: Method, cohort: Cohort, stream: Stream) -> Estimates:
    return method.prepare(cohort).estimate(stream)
