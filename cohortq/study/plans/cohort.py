"""The plan of a study of a cohort: full-data estimates, and resamples."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Estimator
from cohortq.analysis.speedups import EstimatesInParts, ReadsRowsAhead
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note
from cohortq.data.build import build_cohorts
from cohortq.data.cohort import Cohort
from cohortq.data.columns import described_types, near_duplicates
from cohortq.data.leap_years import near_boundaries
from cohortq.data.periods import skipped_periods
from cohortq.errors import EstimationError, InputError, counted, located
from cohortq.language.calendar import written_date
from cohortq.readers.table import Table
from cohortq.results.batch import Batch
from cohortq.results.description import Description
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Spec
from cohortq.spec.words import endings
from cohortq.study.collector import Collector
from cohortq.study.describing import describe_study
from cohortq.study.imputation import ImputedEstimator
from cohortq.study.plans.base import OVERHEAD, WORK_A_SECOND, Plan, in_analysis, one_thread
from cohortq.study.resampling import Resampler


class _FromRows(NamedTuple):
    """What the full-data estimates come with, if no analysis fails."""

    doubts: list[Note]
    description: Description


class CohortPlan(Plan):
    def __init__(self, spec: Spec, table: Table) -> None:
        super().__init__(spec)
        self.scenarios = [""]
        self.replicates = spec.bootstrap.replicates
        self.copies = build_cohorts(
            table, spec.data, set(endings(spec.analyses))
        )  # imputed ones, or only one
        self.cohort = self.copies[0]
        with located("bootstrap.strata"):
            self.resampler = Resampler(self.copies, spec.bootstrap.strata)
        self.methods = self._compile(self.cohort)
        self._table = table
        self._estimators: dict[str, Estimator] = {}
        self._ahead: _FromRows | None = None

    def estimator(self, name: str) -> Estimator:
        if name not in self._estimators:
            method = self.methods[name]
            self._estimators[name] = (
                ImputedEstimator(method, self.copies) if self.copies[1:] else method.reference
            )
        return self._estimators[name]

    @property
    def rows(self) -> int:
        return sum(cohort.most_rows for cohort in self.copies)

    @property
    def columns_used(self) -> set[str]:
        return {*self.cohort.scope.used, *filter(None, [self.spec.data.id])}

    def doubts(self) -> list[Note]:
        of_analyses = [note.about(name) for name, method in self.methods.items() for note in method.doubts()]
        return [*super().doubts(), *self._doubts_of_data(), *of_analyses]

    def _doubts_of_data(self) -> Iterator[Note]:
        for name in sorted(self.cohort.scope.used & self._table.columns.keys()):
            yield from near_duplicates(name, self._table.columns[name])
        yield from dict.fromkeys(self.cohort.scope.notes)
        yield from skipped_periods(self.cohort)
        if self.replicates:
            events = [name for name in endings(self.spec.analyses) if name in self.cohort.scope.used]
            yield from self.resampler.doubts(self.cohort, events)
        lists = [given.get("times") for given in self.spec.analyses.values()]
        times = [
            time for each in lists if isinstance(each, list) for time in each if isinstance(time, int | float)
        ]
        yield from near_boundaries(self.cohort, times)

    def check(self) -> float:
        work = 0.0
        for name in self.methods:
            with in_analysis(name):
                work += OVERHEAD + self.estimator(name).work
        return work / WORK_A_SECOND

    def describe(self) -> list[str]:
        rows = self.cohort.at_risk
        size = f"{counted(len(np.unique(self.cohort.person[rows])), 'person')} on {counted(len(rows), 'row')}"
        left = (
            f" ({self.cohort.size - len(rows):,} more are not at risk)"
            if len(rows) < self.cohort.size
            else ""
        )
        bootstrap = counted(self.replicates, "resample") if self.replicates else "none"
        return [
            f"Data: {size}{left}",
            *self._describe_design(),
            "Types:",
            *described_types(self._table),
            *_describe_cohort(self.cohort, list(dict.fromkeys(endings(self.spec.analyses)))),
            self._describe_analyses(),
            f"Bootstrap: {bootstrap}",
        ]

    def _describe_design(self) -> Iterator[str]:
        cohort = self.cohort
        data = self.spec.data
        if data.imputation:
            yield f"Imputed copies: {len(self.copies)}. These figures are of the first"
        if data.cluster:
            yield f"Clusters: {cohort.units(cohort.at_risk).max() + 1:,}, by {data.cluster}"
        if data.sampling_weight:
            weights = cohort[data.sampling_weight][cohort.at_risk]
            yield f"Sampling weights: {weights.min():.6g} to {weights.max():.6g}"

    def _in_parts(self) -> dict[str, EstimatesInParts]:
        estimators = {name: self.estimator(name) for name in self.methods}
        return {
            name: estimator
            for name, estimator in estimators.items()
            if isinstance(estimator, EstimatesInParts)
        }

    def _parts(self) -> list[tuple[str, int]]:
        return [(name, k) for name, estimator in self._in_parts().items() for k in range(estimator.parts)]

    @property
    def parts(self) -> int:
        return len(self._parts())

    def run_part(self, number: int) -> Batch:
        name, k = self._parts()[number]
        try:
            with one_thread():
                values = self._in_parts()[name].part(k, self._stream("", 0, f"analysis {name}"))
        except (EstimationError, InputError):  # the full-data estimates will meet it again, and report it
            return Batch("", number, [], np.empty((1, 0, 1)))
        return Batch("", number, [(name, Key("part"))], values.reshape(1, 1, -1))

    def take_parts(self, parts: Sequence[Batch]) -> None:
        for name, estimator in self._in_parts().items():
            of_analysis = [part.values for part in parts if part.rows and part.rows[0][0] == name]
            if of_analysis and len(of_analysis) == estimator.parts:
                with one_thread(), np.errstate(over="ignore"), suppress(EstimationError, InputError):
                    estimator.take_parts(of_analysis, self._stream("", 0, f"analysis {name}"))

    def _reference(self, scenario: str) -> Batch:
        collector = Collector("", 0, 1, self.spec.bootstrap.level)
        explained = {}
        for name in self.methods:
            stream = self._stream("", 0, f"analysis {name}")
            if collector.attempt(0, name, partial(self.estimator(name).estimate, stream)):
                explained[name] = self.estimator(name).explain(stream)
        batch = collector.batch()
        batch.simulated = {
            name: explanation.simulated for name, explanation in explained.items() if explanation.simulated
        }
        batch.notes = self.doubts() if self._ahead is None else list(self._ahead.doubts)
        batch.notes += [
            note.about(name) for name, explanation in explained.items() for note in explanation.notes
        ]
        batch.coefficients = [
            (name, row) for name, explanation in explained.items() for row in explanation.coefficients
        ]
        is_known = self._ahead is not None and len(explained) == len(self.methods)
        batch.description = (
            self._ahead.description if self._ahead and is_known else self._description(explained)
        )
        return batch

    def _description(self, analyses: Iterable[str]) -> Description:
        methods = {name: self.methods[name] for name in analyses}
        return describe_study(self.spec, self._table, self.copies, methods)

    def keep_only(self, columns: Collection[str]) -> None:
        """Let go of the table's other columns, which nothing may read from now on."""
        for name in self._table.columns.keys() - columns:
            del self._table.columns[name]

    def prepare_for_sharing(self) -> None:
        """Do now what each worker would otherwise do, and keep, for itself. No result depends on it."""
        estimators = list(map(self.estimator, self.methods))
        ahead = [estimator for estimator in estimators if isinstance(estimator, ReadsRowsAhead)]
        if len(ahead) == len(estimators):
            with one_thread(), np.errstate(over="ignore"), suppress(EstimationError, InputError):
                for estimator in ahead:
                    estimator.read_rows_ahead()
                self._ahead = _FromRows(self.doubts(), self._description(self.methods))
        elif self.replicates:
            self.run("", 1, 1)  # for what the first resample lays out and fits

    def counts(self, replicate: int) -> Floats:
        return self.resampler.counts(self._stream("", replicate, "data").generator())

    def _replicates(self, scenario: str, numbers: range, collector: Collector) -> Iterator[None]:
        """The last analysis goes first. On a first run, another worker is meanwhile compiling for the first."""
        collector.keep_in_order(self.methods)
        for replicate in numbers:
            yield
            counts = self.counts(replicate)
            for name in reversed(self.methods):
                stream = self._stream("", replicate, f"analysis {name}")
                collector.attempt(replicate, name, partial(self.estimator(name).resample, counts, stream))


def _describe_cohort(cohort: Cohort, events: list[str]) -> list[str]:
    rows = cohort.at_risk
    lines = []
    if cohort.layout.time or cohort.layout.exit:
        entry, exit = (times[rows] for times in cohort.intervals)
        unit = " whole periods" if cohort.layout.time else ""
        lines.append(
            f"Person-time: {(exit - entry).sum():,.10g}{unit}, from {entry.min():.6g} to {exit.max():.6g}"
        )
    counts = [
        f"{name} {np.count_nonzero(cohort[name][rows] == 1):,}"
        for name in events
        if name in cohort.scope.used
    ]
    missing = {
        name: np.count_nonzero(np.isnan(cohort[name][rows]))
        for name in sorted(cohort.scope.used & cohort.scope.columns.keys())
    }
    ranges = [
        f"{name} {_range(values, cohort.scope.traits_of(name).date)}"
        for name in missing
        if cohort.scope.columns[name] is None and missing[name] < len(values := cohort[name][rows])
    ]
    gaps = [f"{name} on {counted(count, 'row')}" for name, count in missing.items() if count]
    return [
        *lines,
        *([f"Events: {', '.join(counts)}"] if counts else []),
        *([f"Ranges: {'; '.join(ranges)}"] if ranges else []),
        f"Missing, in the columns used: {', '.join(gaps) or 'none'}",
    ]


def _range(values: Floats, of_dates: bool) -> str:
    ends = [np.nanmin(values), np.nanmax(values)]
    return " to ".join(written_date(end) if of_dates and 1000 < end < 9999 else f"{end:.6g}" for end in ends)
