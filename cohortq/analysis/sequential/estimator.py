"""From each person's value under each strategy to the table of results."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.influence import Curve, StrategyTable
from cohortq.analysis.sequential import doubts
from cohortq.analysis.sequential.fitting import PeriodModels
from cohortq.analysis.sequential.folds import Training
from cohortq.analysis.sequential.followers import Following, follower_rows
from cohortq.analysis.sequential.method import Sequential
from cohortq.analysis.sequential.regimes import SetRows
from cohortq.analysis.sequential.steps import Course, Horizon
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.strata import ranks
from cohortq.errors import EstimationError, located, shown


class Values(NamedTuple):
    """By person, on the scale of the responses. The estimate is the mean prediction."""

    prediction: Floats  # in period 0
    correction: Floats | float  # the rest of a person's influence, whose mean is 0


@dataclass
class Solution:
    values: dict[tuple[str, Horizon], Values] = field(default_factory=dict)
    reasons: dict[tuple[str, Horizon], str] = field(default_factory=dict)  # why there are none
    following: dict[str, Following] = field(default_factory=dict)


class SequentialEstimator(Estimator):
    def __init__(self, method: Sequential, cohort: Cohort) -> None:
        options = method.options
        self.method = method
        self._as_given = cohort
        self.cohort = cohort = method.periods.of(cohort)
        self.sample = method.sampler.sample(cohort)
        self._has_learners = has_learners = getattr(options, "has_learners", False)
        self.course = Course(
            options, cohort, self.sample, whole_curve=bool(options.event) and not has_learners
        )
        rows = self.course.rows
        self.strategies = {regime.name: SetRows(regime, cohort, rows) for regime in method.regimes}
        with located("model"):
            observed = method.design.matrix(cohort, rows)
        under = {
            name: set_rows.design(method.design, present_only=method.sets_present_only)
            for name, set_rows in self.strategies.items()
            if set_rows.values
        }
        self.models = PeriodModels(self.course, observed, under, getattr(options, "learners", []))
        first_rows = rows[self.course.by_period[0]]
        self._sampling = np.zeros(cohort.people)
        self._sampling[self.course.people] = cohort.sampling_weights(first_rows)
        self._unit = ranks(cohort.units(first_rows).astype(float))
        times = [horizon.time for horizon in self.course.horizons]
        self._table = StrategyTable(
            method.quantity,
            str(options.event or options.outcome),
            times,
            options.reference,
            ratios=method.is_binary,
        )
        fitted_rows = sum(len(step.person) for horizon in self.course.horizons for step in horizon.steps)
        self.work = len(self.strategies) * fitted_rows * (150.0 + 3 * len(observed) ** 2)
        self.work += 5e4 * len(self.strategies) * sum(len(horizon.steps) for horizon in self.course.horizons)
        self._full: tuple[Stream, Solution] | None = None

    @abstractmethod
    def solve(self, training: Training) -> Solution:
        """On everybody, or on a resample. Only the first needs its corrections and its followers."""

    def each(self, solution: Solution, values: Callable[[str, Horizon], Values]) -> Solution:
        """Fill in every strategy and time. One that has no estimate leaves the others theirs."""
        for strategy in self.strategies:
            for horizon in self.course.horizons:
                try:
                    solution.values[strategy, horizon] = values(strategy, horizon)
                except EstimationError as error:
                    solution.reasons.setdefault((strategy, horizon), str(error))
        return solution

    def training(self, counts: Floats | None, stream: Stream) -> Training:
        weight = self._sampling if counts is None else self._sampling * counts
        return Training(counts, weight, weight > 0, stream)

    def _solution(self, stream: Stream) -> Solution:
        if self._full is None or self._full[0] != stream:
            self._full = stream, self.solve(self.training(None, stream))
        return self._full[1]

    def _curves(self, solution: Solution, training: Training) -> dict[str, Curve]:
        people = self.course.people
        share = training.weight[people] / training.weight.sum()
        horizons = self.course.horizons
        units = int(self._unit.max()) + 1 if training.counts is None else 0
        curves = {}
        for strategy in self.strategies:
            curves[strategy] = curve = Curve(
                np.full(len(horizons), np.nan), np.full((len(horizons), units), np.nan)
            )
            for k, horizon in enumerate(horizons):
                if (values := solution.values.get((strategy, horizon))) is None:
                    continue
                mean = share @ values.prediction[people]
                is_zero = abs(mean) < doubts.NO_RISK  # what perfect prediction leaves of 0
                curve.values[k] = horizon.low + horizon.width * (0.0 if is_zero else mean)
                if units > 1:
                    of_people = share * ((values.prediction + values.correction)[people] - mean)
                    of_units = np.bincount(self._unit, of_people)
                    factor = horizon.width * np.sqrt(units / (units - 1)) * (not is_zero)
                    curve.influence[k] = factor * (of_units - of_units.mean())
        return curves

    def _reasons(self, solution: Solution) -> Iterator[str]:
        """Of the earliest time that each strategy lacks."""
        for strategy in self.strategies:
            lacking = [
                horizon for horizon in self.course.horizons if (strategy, horizon) not in solution.values
            ]
            if lacking:
                when = "" if lacking[0].time is None else f" at {shown(lacking[0].time)}"
                reason = solution.reasons[strategy, lacking[0]]
                yield f"there is no {self.method.quantity} under '{strategy}'{when}: {reason}"

    def _is_failure(self, curves: Mapping[str, Curve]) -> bool:
        """A curve that nobody asked for to its end may stop early."""
        lacks = np.any if self.method.options.times else np.all
        return any(lacks(np.isnan(curve.values)) for curve in curves.values())

    def estimate(self, stream: Stream) -> Estimates:
        solution = self._solution(stream)
        curves = self._curves(solution, self.training(None, stream))
        context = self.method.context
        estimates = self._table.with_errors(
            curves, context.level, None if context.simulated else stream.generator()
        )
        failure = next(self._reasons(solution)) if self._is_failure(curves) else None
        diagnostics = follower_rows(solution.following, self.course, weighted=self.method.uses_weights)
        return replace(estimates, failure=failure).adding(diagnostics)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        training = self.training(counts, stream)
        solution = self.solve(training)
        estimates = self._table.resampled(self._curves(solution, training))
        return replace(estimates, failure=next(self._reasons(solution), None))

    def explain(self, stream: Stream) -> Explanation:
        solution = self._solution(stream)
        curves = self._curves(solution, self.training(None, stream))
        notes: list[Note] = [*self.sample.notes]
        notes += [] if self._is_failure(curves) else map(warning, self._reasons(solution))
        notes += doubts.unexplained_censoring(self.course, self.method.options)
        notes += doubts.few_events(self.course, self.models, self.method.options)
        for name, set_rows in self.strategies.items():
            notes += doubts.of_rules(set_rows, self.cohort, self.course)
            if name in solution.following:
                notes += doubts.of_followers(
                    name, solution.following[name], self.course, weighted=self.method.uses_weights
                )
            if self.method.options.event:
                notes += doubts.of_risks(name, curves[name].values, self.course)
        return Explanation([*notes, *self._against_the_past_as_observed(curves, stream)], [])

    def _against_the_past_as_observed(self, curves: Mapping[str, Curve], stream: Stream) -> Iterator[Note]:
        """Exposures that a rule set earlier depend on all that it read. If `model` holds that, both ways agree."""
        method = self.method
        sets_the_past = [regime.name for regime in method.regimes if regime.rules and not regime.is_random]
        if (
            method.sets_present_only
            or self._has_learners
            or not sets_the_past
            or len(self.course.by_period) < 2
        ):
            return
        other_way = copy.copy(method)
        other_way.sets_present_only = True
        twin = type(self)(other_way, self._as_given)
        of_twin = twin._curves(twin._solution(stream), twin.training(None, stream))
        for name in sets_the_past:
            value = curves[name].values[-1]
            other = of_twin[name].values[-1]
            if abs(value - other) > np.linalg.norm(curves[name].influence[-1]) + doubts.NO_RISK:
                yield warning(
                    f"the last {method.quantity} under '{name}' is {value:.4g}, but {other:.4g} if predictions leave "
                    "earlier exposures as observed. So `model` lacks part of the history, such as what the rule read "
                    'before, or exposure before entry. Add that, or set earlier = "observed".'
                )
