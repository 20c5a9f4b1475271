"""The Weibull accelerated failure time model on start-stop rows. Each stratum has its own shape and intercept."""

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.hazard_regression import HazardOptions, HazardRegression
from cohortq.analysis.regression import RegressionEstimator
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import coarse_event_times
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratum_name
from cohortq.errors import EstimationError
from cohortq.models.weibull import WeibullFit, WeibullModel
from cohortq.results.vocabulary import Key


class Weibull(HazardRegression):
    Options = HazardOptions
    quantities = ("log_time_ratio", "time_ratio")
    returns = "after a gap"  # its use is for leaving work, and people go back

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


class WeibullEstimator(RegressionEstimator[WeibullFit]):
    def __init__(self, method: Weibull, cohort: Cohort) -> None:
        super().__init__(method, cohort)
        sample = self.weighting.sample
        event = (sample.event == 1).astype(float)
        entry, exit = self._times(cohort, event)
        stratum = method.strata(cohort, sample)
        self._stratum = np.zeros(len(self.rows), np.int64) if stratum is None else stratum
        self._shapes = self._shape_keys(cohort, event)
        x = self.design_matrix(cohort)
        self._model = WeibullModel(x, entry, exit, event, self._stratum)
        self.work = len(self.rows) * (300.0 + 10 * len(x) ** 2)

    def _times(self, cohort: Cohort, event: Floats) -> tuple[Floats, Floats]:
        rows = self.rows
        entry, exit = (times[rows] for times in cohort.intervals)
        cohort.refuse(rows[entry < 0], "the time is below 0", "A Weibull model measures time from 0.")
        cohort.refuse(
            rows[(exit == 0) & (event == 1)],
            "an event comes at time 0, where a Weibull model has no density,",
            "Derive an exit such as max(time, 0.5) for half a day, or use `cox`.",
        )
        return entry, np.maximum(exit, 1e-300)  # who is censored at time 0 adds nothing

    def _shape_keys(self, cohort: Cohort, event: Floats) -> tuple[Key, ...]:
        options = self.method.options
        first_rows = [self.rows[positions[0]] for positions in members(self._stratum)]
        names = [stratum_name(cohort, options.strata, row) for row in first_rows]
        if not (events := np.bincount(self._stratum, event)).all():
            raise EstimationError(
                f"there are no events in the stratum {names[int(events.argmin())]}. Merge it with another."
            )
        return tuple(Key("shape", "", options.event, name) for name in names)

    def fit(self, count: Floats, weight: Floats, near: WeibullFit | None) -> WeibullFit:
        return self._model.fit(count * weight, near)

    def standard_errors(self) -> Floats:
        return self.full.standard_errors(self.unit, self.method.design.mixtures)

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

    def coefficients(self) -> Estimates:
        se = self.standard_errors()
        terms = self.method.terms.estimates(self.full.beta, self.full.maximum, se)
        return self._with_shapes(terms, self.full, se)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        fit = self.refit(counts)
        return self._with_shapes(self.method.terms.resampled(fit.beta, fit.maximum), fit, None)
