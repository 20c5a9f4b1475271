"""A spec compiled to a plan over arrays. Nothing in a replicate parses a formula or touches a DataFrame."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from cohortq.arrays import Floats
from cohortq.batch import Batch
from cohortq.collector import Collector
from cohortq.data.build import build_cohort, build_layout
from cohortq.data.cohort import Cohort
from cohortq.data.table import Table
from cohortq.errors import EstimationError, InputError, counted, located, suggest
from cohortq.generators import GENERATORS
from cohortq.generators.base import Generator
from cohortq.language.scope import Scope
from cohortq.methods import METHODS
from cohortq.methods.base import Estimates, Method
from cohortq.resampling import Resampler
from cohortq.results import Failure
from cohortq.spec.scenarios import scenarios
from cohortq.spec.schema import Simulation, Spec, validated
from cohortq.streams import Stream

_WORK_A_SECOND = 4e8
_OVERHEAD = 4e4  # of one analysis in one replicate, in the same unit as Estimator.work
_threads = cache(ThreadpoolController)


def one_thread() -> Any:
    """BLAS splits a sum by the number of its threads, which would show in the last bits."""
    return _threads().limit(limits=1)


class Plan(ABC):
    scenarios: list[str]
    replicates: int

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def run(self, scenario: str, first: int, count: int) -> Batch:
        """Replicates are numbered from 1. Number 0, alone, is the full-data estimate or the truth."""
        with one_thread(), np.errstate(over="ignore"):  # the collector leaves an infinite value empty
            return self._reference(scenario) if first == 0 else self._replicates(scenario, first, count)

    @abstractmethod
    def _reference(self, scenario: str) -> Batch: ...

    @abstractmethod
    def _replicates(self, scenario: str, first: int, count: int) -> Batch: ...

    @abstractmethod
    def check(self) -> float:
        """Raise whatever can be known to be wrong without fitting. Gives a guess at the seconds a replicate."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What would run, for a user."""

    def _stream(self, scenario: str, replicate: int, name: str) -> Stream:
        return Stream(self.spec.seed, scenario, replicate, name)

    def _compile(self, cohort: Cohort) -> dict[str, Method]:
        methods = {}
        for name, given in self.spec.analyses.items():
            kind = given.get("method")
            if not isinstance(kind, str) or kind not in METHODS:
                found = "this key is missing." if kind is None else f"there is no method '{kind}'."
                raise InputError(f"analyses.{name}.method: {found} {suggest(str(kind or ''), METHODS)}")
            options = validated(METHODS[kind].Options, given, f"analyses.{name}")
            with _in_analysis(name):
                methods[name] = METHODS[kind](options, cohort, self.spec.terms)
        return methods

    def _describe_analyses(self) -> str:
        return "Analyses: " + ", ".join(
            f"{name} ({given['method']})" for name, given in self.spec.analyses.items()
        )


@contextmanager
def _in_analysis(name: str) -> Iterator[None]:
    """Before anything runs, data that can give no estimate are bad input."""
    try:
        yield
    except (InputError, EstimationError) as error:
        key = str(error).split(" ")[0]
        raise InputError(f"analyses.{name}{'.' if key.endswith(':') else ': '}{error}") from None


class CohortPlan(Plan):
    def __init__(self, spec: Spec, table: Table) -> None:
        super().__init__(spec)
        self.scenarios, self.replicates = [""], spec.bootstrap.replicates
        self.cohort = build_cohort(table, spec.data)
        with located("bootstrap.strata"):
            self.resampler = Resampler(self.cohort, spec.bootstrap.strata)
        self.methods = self._compile(self.cohort)

    def check(self) -> float:
        work = 0.0
        for name, method in self.methods.items():
            with _in_analysis(name):
                work += _OVERHEAD + method.reference.work
        return work / _WORK_A_SECOND

    def describe(self) -> list[str]:
        rows = self.cohort.at_risk
        size = f"{counted(len(np.unique(self.cohort.person[rows])), 'person')} on {counted(len(rows), 'row')}"
        left = (
            f" ({self.cohort.size - len(rows):,} more are not at risk)"
            if len(rows) < self.cohort.size
            else ""
        )
        bootstrap = counted(self.replicates, "resample") if self.replicates else "none"
        return [f"Data: {size}{left}", self._describe_analyses(), f"Bootstrap: {bootstrap}"]

    def _reference(self, scenario: str) -> Batch:
        collector, explained = Collector("", 0, 1, self.spec.bootstrap.level), {}
        for name, method in self.methods.items():
            estimate = partial(method.reference.estimate, self._stream("", 0, f"analysis {name}"))
            if collector.attempt(0, name, estimate):
                explained[name] = method.reference.explain()
        batch = collector.batch()
        batch.notes = [(name, note) for name, found in explained.items() for note in found.notes]
        batch.coefficients = [(name, row) for name, found in explained.items() for row in found.coefficients]
        return batch

    def _replicates(self, scenario: str, first: int, count: int) -> Batch:
        collector = Collector("", first, count, None)
        for replicate in range(first, first + count):
            counts = self.resampler.counts(self._stream("", replicate, "data").generator())
            for name, method in self.methods.items():
                stream = self._stream("", replicate, f"analysis {name}")
                collector.attempt(replicate, name, partial(method.reference.resample, counts, stream))
        return collector.batch()


class Scenario:
    """A generator, and the layout of the data sets that it makes."""

    def __init__(self, spec: Spec, generator: Generator, pilot: Stream) -> None:
        self.generator = generator
        columns = generator.generate(pilot.generator())
        self._layout = build_layout(
            spec.data.model_copy(update=generator.shape), Scope(dict.fromkeys(columns))
        )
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
        validated(kind.Parameters, simulation.parameters, "simulation.parameters")
        self._generators = {}
        for name, own in scenarios(simulation).items():
            place = f"simulation.scenarios.{name}" if name in simulation.scenarios else "simulation.grid"
            self._generators[name] = kind(validated(kind.Parameters, {**simulation.parameters, **own}, place))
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
            for analysis, method in self.scenario(name)[1].items():
                with _in_analysis(analysis), suppress(EstimationError):  # that may be the pilot's bad luck
                    work += _OVERHEAD + method.reference.work
            most = max(most, work, _OVERHEAD)
        return most / _WORK_A_SECOND

    def describe(self) -> list[str]:
        size = f"{counted(len(self.scenarios), 'scenario')} of {counted(self.replicates, 'replicate')}"
        return [f"Simulation: {self._simulation.generator}, {size}", self._describe_analyses()]

    def _reference(self, scenario: str) -> Batch:
        source, methods = self.scenario(scenario)
        batch = Batch(scenario, 0, [], np.empty((1, 0, 4)))
        try:
            truths = source.generator.truths(
                self._simulation.truth_n, self._stream(scenario, 0, "truth").generator()
            )
            batch.rows = [("", key) for key in truths]
            batch.values = np.array([[*truth, np.nan, np.nan] for truth in truths.values()]).reshape(1, -1, 4)
        except EstimationError as error:
            batch.failures.append(Failure(0, "", str(error)))
        for name, method in methods.items():
            with suppress(EstimationError):
                batch.notes += [
                    (name, f"in a pilot data set, {note}") for note in method.reference.explain().notes
                ]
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


def compile_plan(spec: Spec, table: Table | None) -> Plan:
    if spec.simulation is not None:
        return SimulationPlan(spec, spec.simulation)
    assert table is not None
    return CohortPlan(spec, table)
