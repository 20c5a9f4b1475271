"""Cox's proportional hazards model on start-stop rows: hazard(t) = baseline(t, stratum) * exp(x'b).

With `weights` it is a marginal structural model, and with `recurrent` it is Andersen and Gill's (1982).
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Literal

import numpy as np

from cohortq.analysis.contract import Context, Estimates
from cohortq.analysis.hazard_regression import HazardOptions, HazardRegression
from cohortq.analysis.regression import RegressionEstimator
from cohortq.analysis.speedups import PooledEstimates
from cohortq.analysis.weights.pooled import can_pool
from cohortq.analysis.weights.weighting import weights_of_each
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.pooled import PooledCohorts
from cohortq.errors import EstimationError, InputError
from cohortq.kernels.pooled import cox_fits
from cohortq.models.hazards import CoxFit, CoxModel, build_risk_sets, pooled_risk_sets
from cohortq.models.proportionality import risk_before, trend_scores
from cohortq.results.vocabulary import Key

_HEAVY_TIES = {"breslow": 0.05, "efron": 0.3}


class CoxOptions(HazardOptions):
    ties: Literal["efron", "breslow"] = "efron"
    recurrent: bool = False
    proportionality: bool | None = None  # by default it is tested on a cohort, and not in a simulation


class Cox(HazardRegression):
    Options = CoxOptions
    quantities = ("log_hr", "hr")

    def __init__(self, options: CoxOptions, cohort: Cohort, context: Context) -> None:
        if options.recurrent:
            self.returns = "at once"
            self.always_robust = "`recurrent`"
        super().__init__(options, cohort, context)
        if not self.design.terms:
            raise InputError("model: there is no term that varies in the rows used. A Cox model needs one.")
        self.sets_key = ("risk sets", self.sampler.key, *options.strata)
        self.tests_proportionality = (
            not context.simulated if options.proportionality is None else options.proportionality
        )
        self.can_pool = (
            self.design.conditioning is None
            and cohort.layout.is_plain
            and not self.tests_proportionality
            and not self.sampler.given
            and all(map(can_pool, self.sampler.entries))
        )

    def doubts(self) -> list[Note]:
        return [*super().doubts(), *self._heavy_ties()]

    def _heavy_ties(self) -> Iterator[Note]:
        """Both ways with ties pull a ratio towards 1 when many of a risk set have their event together."""
        rows = self.sampler.sample(self._cohort).rows
        entry, exit = (times[rows] for times in self._cohort.intervals)
        event = self.sampler.sample(self._cohort).event == 1
        if not event.any():
            return
        times, deaths = np.unique(exit[event], return_counts=True)
        entered = np.searchsorted(np.sort(entry), times) if entry.any() else len(entry)
        at_risk = entered - np.searchsorted(np.sort(exit), times)
        tied = (deaths - 1) / np.maximum(at_risk, deaths)
        share = np.average(tied, weights=deaths)
        if share > _HEAVY_TIES[self.options.ties] and deaths.max() >= 10:
            mend = 'Use ties = "efron"' if self.options.ties == "breslow" else "Use finer times"
            yield warning(
                f"an event is typically tied with {share:.0%} of its risk set, which pulls the hazard ratios "
                f"towards 1. {mend}."
            )

    def prepare(self, cohort: Cohort) -> "CoxEstimator":
        return CoxEstimator(self, cohort)

    def estimate_each(self, pool: PooledCohorts) -> list[PooledEstimates]:
        rows = self.sampler.sample(pool).rows
        if not np.diff(bounds := pool.bounds(rows)).all():
            raise EstimationError("no rows are left.")
        weight, keys, diagnostics = weights_of_each(self.sampler, pool)
        sets = pool.shared(self.sets_key, lambda: pooled_risk_sets(*self.spells(pool), bounds))
        count = pool.count(rows)
        person = pool.take(pool.person, rows)
        x = self.design.matrix(pool, rows)
        efron = self.options.ties == "efron"
        fits = cox_fits(x, sets, count, weight, person, self._start, efron, self.robust)
        return self.terms.estimates_of_each(*fits).adding(keys, diagnostics)

    @cached_property
    def _start(self) -> Floats:
        """The pilot's coefficients, which are near those of any data set of its scenario."""
        with suppress(EstimationError):
            if self.reference.full.maximum.ordinary:
                return self.reference.full.beta
        return np.zeros(len(self.design.terms))

    def spells(self, cohort: Cohort) -> tuple[Floats, Floats, Flags, Ints | None]:
        """Each row's entry, exit, event and stratum."""
        sample = self.sampler.sample(cohort)
        entry, exit = cohort.intervals
        return (
            cohort.take(entry, sample.rows),
            cohort.take(exit, sample.rows),
            sample.event == 1,
            self.strata(cohort, sample),
        )


class CoxEstimator(RegressionEstimator[CoxFit]):
    def __init__(self, method: Cox, cohort: Cohort) -> None:
        super().__init__(method, cohort)
        options = method.options
        self._cohort = cohort
        x = self.design_matrix(cohort)
        sets = cohort.shared(method.sets_key, lambda: build_risk_sets(*method.spells(cohort)))
        self._model = CoxModel(x, sets, efron=options.ties == "efron")
        self.work = len(self.rows) * (30.0 + 10 * len(x) + len(x) ** 2) * (2 if options.weights else 1)

    def fit(self, count: Floats, weight: Floats, near: CoxFit | None) -> CoxFit:
        return self._model.fit(count, weight, near)

    def standard_errors(self) -> Floats:
        return self.full.standard_errors(self.unit, self.method.design.mixtures)

    @property
    def freedom(self) -> int:
        """A Cox model's information is in its events."""
        return len(self.full.problem.sets.deaths) - int(np.count_nonzero(~self.full.maximum.aliased))

    def coefficients(self) -> Estimates:
        estimates = super().coefficients()
        is_tested = self.method.tests_proportionality and not estimates.failure
        return estimates.adding(self._proportionality()) if is_tested else estimates

    def _proportionality(self) -> dict[Key, float]:
        """Of each coefficient, of each term that has several, and under no term of all together."""
        from scipy.special import chdtrc

        design = self.method.design
        entry, exit, event, _ = self.method.spells(self._cohort)
        g = risk_before(build_risk_sets(entry, exit, event))
        if not np.ptp(g):
            return {}
        trends = trend_scores(self.full, g, self.unit, design.mixtures)
        kept = self.method.terms.kept
        tested = {design.terms[j]: np.array([j]) for j in kept}
        for name, columns in (*design.groups.items(), ("", kept)):
            if len(together := np.intersect1d(columns, kept)) > 1:
                tested[name] = together
        statistics = {}
        p_values = {}
        for name, columns in tested.items():
            chi_squared, freedom = trends.chi_squared(columns)
            if freedom:
                key = Key("proportionality_test", "", self.method.options.event, name)
                statistics[key] = chi_squared
                p_values[key._replace(quantity="proportionality_p")] = float(chdtrc(freedom, chi_squared))
        return statistics | p_values
