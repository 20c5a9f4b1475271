"""The Weibull accelerated failure time model on start-stop rows. Each stratum has its own shape and intercept."""

from functools import cached_property

import numpy as np

from cohortq.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratum_name
from cohortq.errors import EstimationError, located
from cohortq.methods.base import Estimates, Estimator, Explanation
from cohortq.methods.hazard_regression import HazardOptions, HazardRegression
from cohortq.methods.weighting import Weighting
from cohortq.models.weibull import WeibullFit, WeibullModel
from cohortq.results import Key
from cohortq.streams import Stream


class Weibull(HazardRegression):
    Options = HazardOptions
    quantity = "time_ratio"
    returns = True  # its use is for leaving work, and people go back

    def prepare(self, cohort: Cohort) -> "WeibullEstimator":
        return WeibullEstimator(self, cohort)


class WeibullEstimator(Estimator):
    def __init__(self, method: Weibull, cohort: Cohort) -> None:
        self._method, options = method, method.options
        self._weighting = Weighting(method.sampler, cohort)
        sample = self._weighting.sample
        rows, self._person, event = sample.rows, cohort.person[sample.rows], (sample.event == 1).astype(float)
        entry, exit = (times[rows] for times in cohort.intervals)
        cohort.refuse(rows[entry < 0], "the time is below 0", "A Weibull model measures time from 0.")
        stratum = method.strata(cohort, sample)
        self._stratum = np.zeros(len(rows), np.int64) if stratum is None else stratum
        names = [stratum_name(cohort, options.strata, rows[own[0]]) for own in members(self._stratum)]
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
        return self.full.standard_errors(self._person if self._method.robust else None)

    def _report(self, fit: WeibullFit, se: Floats | None) -> Estimates:
        found, own = (
            self._method.terms.estimates(fit.theta, fit.maximum, se),
            slice(len(fit.problem.x) + 1, None, 2),
        )
        seen = np.bincount(self._stratum, fit.problem.weight * fit.problem.event) > 0
        known = seen & ~(fit.maximum.aliased | fit.maximum.infinite)[own]
        failure = found.failure or (
            None if known.all() else "a stratum has too few events to give its shape."
        )
        errors = None if se is None or found.se is None else np.concatenate([found.se, se[own]])
        return Estimates(
            found.keys + self._shapes,
            np.append(found.estimate, np.where(known, fit.shapes, np.nan)),
            errors,
            failure,
        )

    def estimate(self, stream: Stream) -> Estimates:
        return self._weighting.with_diagnostics(self._report(self.full, self._standard_errors()), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        return self._report(
            self._model.fit(counts[self._person] * self._weighting.compute(counts)[0], self.full), None
        )

    def explain(self, stream: Stream) -> Explanation:
        (notes, table, _), terms = self._weighting.explain(), self._method.terms
        return Explanation(
            notes + terms.notes(),
            table + terms.table(self.full.theta, self.full.maximum, self._standard_errors()),
        )
