"""The plan of a simulation study: truths, and replicates."""

import gc
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import compress

import numpy as np
import pandas as pd

from cohortq.analysis.contract import Estimates, Method
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.speedups import EstimatesMany
from cohortq.analysis.streams import Stream
from cohortq.common.notes import IN_A_PILOT
from cohortq.data.build import build_cohort
from cohortq.data.cohort import Cohort, Layout
from cohortq.errors import EstimationError, InputError, counted, located, suggest
from cohortq.generators.base import Source
from cohortq.methods.gformula.estimator import GFormulaEstimator
from cohortq.readers.table import Table
from cohortq.results.batch import Batch
from cohortq.results.vocabulary import SOME_RESAMPLES, Failure
from cohortq.spec.scenarios import scenarios
from cohortq.spec.schema import Simulation, Spec, validated
from cohortq.study.collector import Collector
from cohortq.study.plans.base import OVERHEAD, WORK_A_SECOND, Plan, in_analysis, one_thread
from cohortq.study.plans.scenario import Scenario
from cohortq.study.resampling import Resampler, bootstrapped
from cohortq.study.third_party import find_generator

_ROWS_TO_COLLECT = 200_000
_POOL_ROWS = 128_000
_POOL_GAIN = 6  # times as fast as one data set at a time
_WORK_A_ROW = 50.0  # of generating it


class SimulationPlan(Plan):
    """Levels and knots are fixed on a pilot data set of each scenario, so that all replicates fit one model."""

    def __init__(self, spec: Spec, simulation: Simulation, table: Table | None) -> None:
        super().__init__(spec)
        self._simulation = simulation
        self.replicates = simulation.replicates
        with located("simulation.generator"):
            kind = find_generator(simulation.generator)
        source = None
        if kind.needs_data != (table is not None):
            wanted = "needs a cohort. Give one" if kind.needs_data else "makes its own data. Give it none"
            raise InputError(f"data.path: the generator '{simulation.generator}' {wanted}.")
        for key in spec.data.design_keys:
            if key == "imputation" or table is not None:
                raise InputError(
                    f"data.{key}: the generator '{simulation.generator}' cannot honour this. Remove it."
                )
        if table is not None:
            cohort = build_cohort(table, spec.data)
            source = Source(cohort, spec.data.id, cache(partial(self._gformula, cohort)))
        elif taken := [key for key in ("id", "time", "entry", "exit") if getattr(spec.data, key)]:
            raise InputError(f"with [simulation], the generator supplies the data. Remove data.{taken[0]}.")
        if extra := [key for key in simulation.optional() if key not in kind.keys]:
            raise InputError(
                f"simulation.{extra[0]}: the generator '{simulation.generator}' does not take this. Remove it."
            )
        parameters = kind.parameters(simulation)
        validated(parameters, simulation.parameters, "simulation.parameters")
        self._generators = {}
        for name, changes in scenarios(simulation).items():
            place = f"simulation.scenarios.{name}" if name in simulation.scenarios else "simulation.grid"
            self._generators[name] = kind(
                validated(parameters, {**simulation.parameters, **changes}, place), simulation, source
            )
        self.scenarios = list(self._generators)
        self._current: tuple[str, Scenario, dict[str, Method]] | None = None
        self._discarded = 0  # rows of pilots

    def _gformula(self, cohort: Cohort, name: str) -> GFormulaEstimator:
        known = [other for other, given in self.spec.analyses.items() if given.get("method") == "gformula"]
        if name not in known:
            raise InputError(f"there is no g-formula analysis '{name}'. {suggest(name, known)}")
        method = self._compile(cohort, [name])[name]
        with in_analysis(name), one_thread():
            assert isinstance(method.reference, GFormulaEstimator)
            _ = method.reference.full
        return method.reference

    def scenario(self, name: str) -> tuple[Scenario, dict[str, Method]]:
        """Only the scenario in hand is kept: chunks come in order, and a grid's pilots could fill the memory."""
        if self._current is None or self._current[0] != name:
            self._discard()
            scenario = Scenario(self.spec, self._generators[name], self._stream(name, 0, "data"))
            self._current = name, scenario, self._compile(scenario.pilot)
        return self._current[1:]

    def _discard(self) -> None:
        """A method and its estimator refer to each other, and Python's collector does not see how large they are."""
        if self._current is not None:
            self._discarded = self._discarded + self._current[1].pilot.size
            self._current = None
        if self._discarded > _ROWS_TO_COLLECT:
            self._discarded = 0
            gc.collect()

    @property
    def rows(self) -> int:
        return 0 if self._current is None else self._current[1].pilot.most_rows

    def check(self) -> float:
        most = 0.0
        for name in self.scenarios:
            work = 0.0
            self._generators[name].check(self._stream(name, 0, "truth").generator())
            for analysis, method in self.scenario(name)[1].items():
                with in_analysis(analysis), suppress(EstimationError):  # that may be the pilot's bad luck
                    gain = _POOL_GAIN if analysis in self._pooled(name) else 1
                    work += (OVERHEAD + method.reference.work) / gain
            most = max(most, work + _WORK_A_ROW * self.scenario(name)[0].pilot.size, OVERHEAD)
        with located("bootstrap.strata"):
            Resampler([self.scenario(self.scenarios[-1])[0].pilot], self.spec.bootstrap.strata)
        return most * (1 + self.spec.bootstrap.replicates) / WORK_A_SECOND

    def describe(self) -> list[str]:
        size = f"{counted(len(self.scenarios), 'scenario')} of {counted(self.replicates, 'replicate')}"
        return [f"Simulation: {self._simulation.generator}, {size}", self._describe_analyses()]

    def data(self, scenario: str, replicate: int) -> pd.DataFrame:
        """The data set that a replicate analyses, without the unmeasured variables."""
        generator = self._generators[scenario]
        columns = generator.generate(self._stream(scenario, replicate, "data").generator())
        cohort = Cohort(
            Layout(generator.scope(columns), {}, {}),
            columns["id"].astype(np.int64) - 1,
            columns.__getitem__,
            str,
        )
        return cohort.frame(
            [name for name in columns if name in cohort.scope.columns], np.arange(cohort.size)
        )

    def _estimand(self, name: str, method: Method) -> Estimand:
        """The generator's risks are those of everybody, so they are no truth for an analysis of some."""
        if self.spec.analyses[name].get("where") or (self.spec.data.where and self.spec.data.id is None):
            return method.estimand._replace(causes=())
        return method.estimand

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
                for key, truth in find(self._estimand(name, method)).items()
            }
            batch.rows = list(truths)
            batch.values = np.array([[*truth, np.nan, np.nan] for truth in truths.values()]).reshape(
                1, len(truths), 4
            )
        except EstimationError as error:
            batch.failures.append(Failure(0, "", str(error)))
        if scenario == self.scenarios[0]:
            batch.notes += self.doubts()
        for name, method in methods.items():
            notes = method.doubts()
            with suppress(EstimationError):
                notes += method.reference.explain(self._stream(scenario, 0, f"analysis {name}")).notes
            batch.notes += [note.prefixed(IN_A_PILOT).about(name) for note in notes]
        return batch

    def _pooled(self, scenario: str) -> dict[str, EstimatesMany]:
        """The analyses that take many data sets at once. On a small one, Python would take most of the time."""
        source, methods = self.scenario(scenario)
        small = 8 * source.pilot.size <= _POOL_ROWS and not self.spec.bootstrap.replicates
        return {
            name: method
            for name, method in methods.items()
            if small and isinstance(method, EstimatesMany) and method.can_pool
        }

    def _replicates(self, scenario: str, numbers: range, collector: Collector) -> Iterator[None]:
        pooled = self._pooled(scenario)
        step = _POOL_ROWS // self.scenario(scenario)[0].pilot.size if pooled else 1
        for start in range(0, len(numbers), step):
            yield
            yield from self._together(scenario, numbers[start : start + step], pooled, collector)

    def _together(
        self, scenario: str, numbers: range, pooled: dict[str, EstimatesMany], collector: Collector
    ) -> Iterator[None]:
        source, methods = self.scenario(scenario)
        streams = [self._stream(scenario, replicate, "data") for replicate in numbers]
        data = map(source.generator.generate, [stream.generator() for stream in streams])
        # Data are kept only for analyses that are sure to want them. A fit that needs care has them made again.
        kept = list(data) if len(pooled) < len(methods) else []
        blocks = source.estimate_together(pooled, kept or data) if pooled else {}
        left = np.ones((len(numbers), len(methods)), dtype=bool)
        for j, name in enumerate(methods):
            collector.add_blocks(numbers.start, name, blocks.get(name, []))
            for block in blocks.get(name, []):
                left[block.sets, j] = False
        for k in np.flatnonzero(left.any(axis=1)):
            cohort = source.cohort(kept[k] if kept else source.columns(streams[k]))
            wanted = dict(compress(methods.items(), left[k]))
            yield from self._alone(scenario, numbers[k], cohort, wanted, collector)

    def _alone(
        self, scenario: str, replicate: int, cohort: Cohort, methods: dict[str, Method], collector: Collector
    ) -> Iterator[None]:
        for name, method in methods.items():
            yield
            stream = self._stream(scenario, replicate, f"analysis {name}")
            short = partial(collector.fail, replicate, name, SOME_RESAMPLES)
            collector.attempt(replicate, name, partial(self._analyse, method, cohort, stream, short))

    def _analyse(
        self, method: Method, cohort: Cohort, stream: Stream, short: Callable[[], None]
    ) -> Estimates:
        """`short` is called if some resamples fail."""
        estimator = method.prepare(cohort)
        bootstrap = self.spec.bootstrap
        estimates = estimator.estimate(stream)
        if bootstrap.replicates:
            estimates, complete = bootstrapped(
                estimates, estimator, Resampler([cohort], bootstrap.strata), bootstrap, stream
            )
            if not complete:
                short()
        return estimates
