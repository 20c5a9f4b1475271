"""The Weibull accelerated failure time model on start-stop rows. Each stratum has its own shape and intercept."""

from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.hazard_regression import HazardOptions, HazardRegression
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import coarse_event_times
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratum_name
from cohortq.errors import EstimationError, located
from cohortq.models.weibull import WeibullFit, WeibullModel
from cohortq.results.vocabulary import Key


class Weibull(HazardRegression):
    Options = HazardOptions
    quantity = "time_ratio"
    returns = True  # its use is for leaving work, and people go back

    def doubts(self) -> list[Note]:
        cohort = self._cohort
        notes = super().doubts()
        if cohort.layout.time is not None:
            sample = self.sampler.sample(cohort)
            mend = "Give `entry` and `exit` with the exact times, or use `cox`."
            notes += coarse_event_times(cohort.intervals[1][sample.rows[sample.event == 1]], mend)
        return notes

    def prepare(self, cohort: Cohort) -> "WeibullEstimator":
        return WeibullEstimator(self, cohort)


class WeibullEstimator(Estimator):
    def __init__(self, method: Weibull, cohort: Cohort) -> None:
        self._method = method
        options = method.options
        self._weighting = Weighting(method.sampler, cohort)
        sample = self._weighting.sample
        rows = sample.rows
        self._person = cohort.person[sample.rows]
        event = (sample.event == 1).astype(float)
        entry, exit = (times[rows] for times in cohort.intervals)
        cohort.refuse(rows[entry < 0], "the time is below 0", "A Weibull model measures time from 0.")
        cohort.refuse(
            rows[(exit == 0) & (event == 1)],
            "an event comes at time 0, where a Weibull model has no density,",
            "Derive an exit such as max(time, 0.5) for half a day, or use `cox`.",
        )
        exit = np.maximum(exit, 1e-300)  # who is censored at time 0 adds nothing
        stratum = method.strata(cohort, sample)
        self._stratum = np.zeros(len(rows), np.int64) if stratum is None else stratum
        names = [
            stratum_name(cohort, options.strata, rows[positions[0]]) for positions in members(self._stratum)
        ]
        if not (events := np.bincount(self._stratum, event)).all():
            raise EstimationError(
                f"there are no events in the stratum {names[int(events.argmin())]}. Merge it with another."
            )
        self._shapes = tuple(Key("shape", "", options.event, name) for name in names)
        with located("model"):
            x = method.design.matrix(cohort, rows)
        self._model = WeibullModel(x, entry, exit, event, self._stratum)
        self.work = len(rows) * (300.0 + 10 * len(x) ** 2)

    @cached_property
    def full(self) -> WeibullFit:
        return self._model.fit(self._weighting.full[0])

    def _standard_errors(self) -> Floats:
        return self.full.standard_errors(
            self._person if self._method.robust else None, self._method.design.mixtures
        )

    def _with_shapes(self, terms: Estimates, fit: WeibullFit, se: Floats | None) -> Estimates:
        places = slice(len(fit.problem.x) + 1, None, 2)
        has_events = np.bincount(self._stratum, fit.problem.weight * fit.problem.event) > 0
        known = has_events & ~(fit.maximum.aliased | fit.maximum.infinite)[places]
        failure = terms.failure or (
            None if known.all() else "a stratum has too few events to give its shape."
        )
        estimate = np.append(terms.estimate, np.where(known, fit.shapes, np.nan))
        errors = None if se is None or terms.se is None else np.append(terms.se, se[places])
        return Estimates(terms.keys + self._shapes, estimate, errors, failure)

    def estimate(self, stream: Stream) -> Estimates:
        se = self._standard_errors()
        terms = self._method.terms.estimates(self.full.theta, self.full.maximum, se)
        return self._weighting.with_diagnostics(self._with_shapes(terms, self.full, se), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        fit = self._model.fit(counts[self._person] * self._weighting.compute(counts)[0], self.full)
        return self._with_shapes(self._method.terms.resampled(fit.theta, fit.maximum), fit, None)

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        terms = self._method.terms
        return Explanation(
            notes + terms.notes(),
            table + terms.table(self.full.theta, self.full.maximum, self._standard_errors()),
        )
