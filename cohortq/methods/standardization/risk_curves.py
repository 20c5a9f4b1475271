"""Standardised risk curves from a pooled logistic model of the hazard.

Under a strategy, person i survives to the end of period v with S_i(v) = prod (1 - hazard_i). The population's
hazard at v is sum S_i(v - 1) * hazard_i(v) / sum S_i(v - 1) over those who have entered. When all enter
together, the risk that this gives is the mean of 1 - S_i.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cohortq.analysis.coefficients import coefficient_table, fit_notes
from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.contrasts import DIFFERENCE_AND_RATIO, contrasts, share
from cohortq.analysis.curve_rows import CurveRows, at_periods
from cohortq.analysis.sample import Sample
from cohortq.analysis.strategies.future import Future
from cohortq.analysis.strategies.support import Support, changes_nobody
from cohortq.analysis.streams import Stream
from cohortq.analysis.subgroups import between_curves
from cohortq.analysis.times import reported_periods, thin_start
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.periods import (
    part_periods,
    whole_periods,
)
from cohortq.engine.strategies import NATURAL
from cohortq.errors import EstimationError, InputError, located, shown
from cohortq.kernels.matrix import Matrix, constant_within, group_starts, predictor
from cohortq.kernels.risk import expected_events
from cohortq.methods.standardization.hazard_model import HazardModel
from cohortq.methods.standardization.outcome_model import NO_RISK, UNDETERMINED
from cohortq.models.regression import Fit, Regression
from cohortq.models.runs import Runs
from cohortq.results.vocabulary import Key


class RisksEstimator(Estimator):
    def __init__(self, model: HazardModel, cohort: Cohort) -> None:
        self._model = model
        self._weighting = Weighting(model.sampler, cohort)
        sample = self._weighting.sample
        periods, rows, self._position, self._outcome = model.person_periods(cohort, sample)
        self._person = periods.person[rows]
        self._regression = self._hazard_regression(periods, rows)
        time = periods.intervals[0][rows]
        entry_rows, entry = self._entries(cohort, sample, time)
        self._people = cohort.person[entry_rows]
        self._owner = cohort.person[sample.rows]
        self._sampling_of_people = cohort.sampling_weights(entry_rows)
        self._sampling_of_rows = cohort.sampling_weights(sample.rows)
        self._has_own_errors = not model.options.weights and not cohort.layout.needs_sandwich
        self._lay_out_time(time, entry)
        self._subgroups, self._compared = model.subgroups(cohort, sample.followed, entry_rows)

        future = Future(cohort, model.layout, entry_rows, entry, time.max() + 1)
        self._notes = part_periods(cohort, cohort[model.event])
        self._futures: dict[str, Matrix] = {}
        # The strategies that change nobody.
        self._natural = {name for name, rules in model.strategies.items() if not rules}
        for name in model.strategies:
            self._add_future(name, future, cohort)
        if future.has_history:
            self._notes += self._first_values_kept()
        work_of_fit = (50.0 if model.options.weights else 15.0) * len(rows)
        self.work = work_of_fit + 3.0 * len(future.rows) * len(self._futures) * (
            1 + len(model.options.subgroups)
        )

    def _hazard_regression(self, periods: Cohort, rows: Ints) -> Regression:
        if not self._outcome.any():
            raise EstimationError(f"there are no events: '{self._model.event}' is never 1 in the rows used.")
        design = self._model.design
        with located("model"):
            x = design.by_person(periods, rows)
        sampling = periods.sampling_weights_if_any(rows)
        return Regression(
            "logistic", x, self._outcome, self._person, intercept=design.intercept, sampling=sampling
        )

    def _lay_out_time(self, time: Floats, entry: Floats) -> None:
        """Periods are counted from the earliest `entry`. `time` is that of each row fitted."""
        self._start = entry.min()
        self._entry = entry - self._start
        self._period = (time - self._start).astype(np.int64)
        self._periods = int(self._period.max()) + 1
        self._events = np.flatnonzero(self._outcome)
        self._observed = [
            Runs(self._position[chosen], self._period[chosen], self._periods)
            for chosen in (self._events, slice(None))
        ]
        self._times = reported_periods(self._model.options.times, self._start, self._periods)
        self._rows = CurveRows(self._start + 1)

    def _add_future(self, strategy: str, future: Future, cohort: Cohort) -> None:
        """Everybody's rows of the design matrix under one strategy, and any doubts about it."""
        model = self._model
        rules = model.strategies[strategy]
        with located(f"strategies.{strategy}" if rules else "model"):
            under = future.under(rules)
            self._futures[strategy] = model.design.by_person(under, future.rows)
        for variable in rules:
            support = Support.of(cohort[variable][self._weighting.sample.rows])
            if lacking := support.lacks(under[variable][future.rows]).mean():
                self._notes.append(support.warning(strategy, variable, lacking))
        if rules and all(future.leaves_unchanged(under, variable) for variable in rules):
            self._natural.add(strategy)
            self._notes.append(changes_nobody(strategy))
        elif rules:
            model.check_against_weights(strategy)

    def _first_values_kept(self) -> Iterator[Note]:
        model = self._model
        firsts = [call for call in model.histories if call.function == "first"]
        read = {name for call in firsts for name in model.layout.reads(call)}
        if kept := read & {name for rules in model.strategies.values() for name in rules}:
            yield warning(
                f"strategies act from entry, so first({min(kept)}) stays as it was for people with earlier rows."
            )

    def _entries(self, cohort: Cohort, sample: Sample, time: Floats) -> tuple[Ints, Floats]:
        """The population that is averaged over: each person's first row at risk, and its period."""
        starts = group_starts(cohort.person[sample.followed])
        for name in self._model.baseline:
            if not constant_within(cohort[name][sample.followed], starts):
                raise InputError(
                    f"model: '{name}' changes within a person, so its later values are unknown under a strategy. "
                    f"Standardization is for fixed variables: use first({name})."
                )
        rows = sample.followed[starts[:-1]]
        entry = whole_periods(*(times[rows] for times in cohort.intervals))[0]
        if self._model.period_where is not None:  # people enter at the first period in which it holds
            first = group_starts(self._person)[:-1]
            return sample.rows[self._position[first]], time[first]
        return rows[entry <= time.max()], entry[entry <= time.max()]

    def _fit(self, total: Floats, censoring: Floats, near: tuple[Fit, Fit] | None) -> tuple[Fit, Fit]:
        """The hazard model for the strategies, and that for the natural course, from the sample's two weights.

        Exposure weights cut the link between exposure and its causes, which the natural course must keep.
        """
        self._require_events(total)
        fit = self._regression.fit(total[self._position], near and near[0])
        if not self._model.has_exposure_weights:
            return fit, fit
        return fit, self._regression.fit(censoring[self._position], near and near[1])

    def _require_events(self, weight: Floats) -> None:
        if not weight[self._position[self._events]].any():
            raise EstimationError("there are no events.")

    @cached_property
    def _full(self) -> tuple[Fit, Fit]:
        return self._fit(*self._weighting.full, None)

    def estimate(self, stream: Stream) -> Estimates:
        estimates = self._curves(self._full, np.ones(len(self._people)), self._weighting.full[1])
        return self._weighting.with_diagnostics(estimates, stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        count = counts[self._owner]
        if self._model.options.weights:
            total, count = (count * part for part in self._weighting.compute(counts))
            fits = self._fit(total, count, self._full)
        else:
            self._require_events(count)
            fits = (self._regression.refit(counts, self._full[0]),) * 2
        return self._curves(fits, counts[self._people], count)

    def _curves(self, fits: tuple[Fit, Fit], count: Floats, followed: Floats) -> Estimates:
        """`count` is for each person averaged over, and `followed` for each row of the sample."""
        event = self._model.event
        weight = count * self._sampling_of_people
        reported = []
        failures: list[str] = []
        for term, inside in self._subgroups.items():
            risks = {
                name: {event: self._risk_under(name, fits, weight * inside, failures)}
                for name in self._futures
            }
            curves = contrasts(risks, self._model.options.reference, DIFFERENCE_AND_RATIO)
            if not term:
                totals = [runs.total(followed * self._sampling_of_rows) for runs in self._observed]
                curves[Key("observed_risk", NATURAL, event)] = _risk(*totals)
            reported += at_periods(curves, self._times[self._times >= self._entry[inside].min()], term)
        reported += list(between_curves(reported, self._compared))
        return Estimates(*self._rows.laid_out(reported), failure=failures[0] if failures else None)

    def _risk_under(
        self, strategy: str, fits: tuple[Fit, Fit], weight: Floats, failures: list[str]
    ) -> Floats:
        """Over all periods, among the people who have `weight`."""
        if not weight.any():
            failures.append("nobody of a subgroup, or of this analysis, was drawn.")
            return np.full(self._periods, np.nan)
        fit = fits[strategy in self._natural]
        beta = self._regression.uncentred(fit.beta)
        risk = _risk(*expected_events(self._futures[strategy], beta, weight, self._periods))
        if fit.separated:
            risk[risk < NO_RISK] = 0.0
        if (
            fit.maximum.aliased.any()
            and (unknown := self._unidentified(fit, strategy, weight))[self._times].any()
        ):
            risk[unknown] = np.nan
            failures.append(UNDETERMINED.format("risk", strategy))
        return risk

    def _unidentified(self, fit: Fit, strategy: str, count: Floats) -> Flags:
        """The periods from which a prediction would depend on the arbitrary value of an aliased coefficient."""
        future = self._futures[strategy]
        lengths = np.diff(future.starts)
        broken = np.abs(predictor(future, self._regression.alias_test(fit))) > 1
        rows = np.flatnonzero(broken & np.repeat(count > 0, lengths))
        to_end = np.repeat(future.starts[1:], lengths)[rows] - rows
        return np.arange(self._periods) >= self._periods - to_end.max(initial=0)

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        terms = self._model.design.terms
        weight = self._weighting.full[0][self._position]
        notes += fit_notes("model", terms, self._full[0]) + self._notes
        if len(empty := np.flatnonzero(np.bincount(self._period, minlength=self._periods) == 0)):
            notes.append(
                warning(
                    f"nobody is at risk in period {shown(empty[0] + self._start)}: observed_risk is flat there."
                )
            )
        events, at_risk = (runs.total(np.ones(len(self._owner))) for runs in self._observed)
        ends = self._start + 1 + np.arange(self._periods)
        notes += thin_start("observed_risk", share(events, at_risk), at_risk, ends)
        return Explanation(
            notes,
            table
            + coefficient_table(
                "model",
                terms,
                self._regression,
                self._full[0],
                weight,
                errors=self._has_own_errors,
                design=self._model.design,
            ),
        )


def _risk(events: np.ndarray, at_risk: np.ndarray) -> Floats:
    return 1.0 - np.cumprod(1.0 - share(events, at_risk))
