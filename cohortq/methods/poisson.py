"""Log-link regression with the sandwich error, which gives risk ratios for a binary outcome (Zou 2004)."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation, Method
from cohortq.analysis.sample import FollowUpOptions, Sampler
from cohortq.analysis.streams import Stream
from cohortq.analysis.terms import Terms
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, located
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.models.design import Design
from cohortq.models.regression import Fit, Regression
from cohortq.models.variance import inverse, padded, sandwich_errors

_UNEQUAL = 0.05  # the standard deviation of follow-up, as a share of its mean


class PoissonOptions(FollowUpOptions):
    outcome: str
    model: str


class Poisson(Method):
    Options = PoissonOptions
    reference: "PoissonEstimator"

    def __init__(self, options: PoissonOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.options = options
        with located("outcome"):
            cohort.scope.require_number(options.outcome)
        with located("where"):
            where = condition(options.where, cohort.scope)
        with located("model"):
            formula = compile_formula(options.model, cohort.scope, context.terms)
        needs = [factor.tree for factor in formula.factors]
        self.sampler = Sampler(options, [], cohort, context.terms, where, needs, measured=options.outcome)
        with located("model"):
            self.design = Design(formula, cohort, self.sampler.sample(cohort).rows)
            if len(self.design.terms) == self.design.intercept:
                raise InputError("there is no term that varies in the rows used. A ratio needs one.")
        self.terms = Terms(self.design, "rr", options.outcome, lambda: self.reference.full.fit.maximum)

    def doubts(self) -> list[Note]:
        cohort = self._cohort
        notes = [*self.sampler.doubts(cohort), *self.sampler.confounding_left(cohort), *self._unequal_time()]
        return notes + (self.known_weights() if self.options.weights else [])

    def _unequal_time(self) -> Iterator[Note]:
        """A risk needs the same follow-up for all, except that an event may end it."""
        cohort = self._cohort
        exit = cohort.layout.exit
        if exit is None or any(
            exit in cohort.layout.reads(factor.tree) for factor in self.design.formula.factors
        ):
            return
        rows = self.sampler.sample(cohort).rows
        outcome = cohort[self.options.outcome][rows]
        lengths = (cohort.intervals[1] - cohort.intervals[0])[rows]
        if outcome.max() <= 1 and not outcome.all():
            lengths = lengths[(outcome == 0) | (lengths > lengths[outcome == 0].max())]
        if lengths.std() > _UNEQUAL * lengths.mean():
            yield warning(
                f"follow-up runs from {lengths.min():.3g} to {lengths.max():.3g}, and this method ignores "
                "person-time. So its ratios are neither of risks nor of rates. Use `cox`, or one row per period."
            )

    def prepare(self, cohort: Cohort) -> "PoissonEstimator":
        return PoissonEstimator(self, cohort)


class LogLinear:
    """One weighted fit."""

    def __init__(
        self, regression: Regression, x: Floats, y: Floats, weight: Floats, near: Fit | None = None
    ) -> None:
        if not weight @ y:
            raise EstimationError("there are no events.")
        self._x = x
        self._y = y
        self._weight = weight
        self.fit = regression.fit(weight, near)
        self.beta = regression.uncentred(self.fit.beta)
        self._means = regression.means

    def errors(self, person: np.ndarray, mixtures: Floats) -> Floats:
        """HC0, of `mixtures @ beta`. The intercept's is left out."""
        mean = np.exp(self.beta @ self._x)
        x = self._x - self._means[:, np.newaxis]
        bread = inverse((x * (self._weight * mean)) @ x.T, self.fit.maximum.aliased)
        errors = sandwich_errors(
            bread @ padded(mixtures, len(x)).T, (x * (self._weight * (self._y - mean))).T, person
        )
        return np.where((np.arange(len(x)) == 0) & self._means.any(), np.nan, errors)


class PoissonEstimator(Estimator):
    def __init__(self, method: Poisson, cohort: Cohort) -> None:
        self._method = method
        name = method.options.outcome
        self._weighting = Weighting(method.sampler, cohort)
        rows = self._weighting.sample.rows
        self._person = cohort.person[rows]
        self._y = cohort[name][rows]
        cohort.refuse(
            rows[(self._y < 0) | np.isinf(self._y)],
            f"outcome: '{name}' is negative or infinite",
            "Correct it.",
        )
        if not self._y.any():
            raise EstimationError(f"there are no events: '{name}' is always 0 in the rows used.")
        with located("model"):
            self._x = method.design.matrix(cohort, rows)
        self._regression = self._regress(self._x)
        self.work = len(rows) * (100.0 + 5 * len(self._x) ** 2) * (1 + len(method.sampler.entries))

    def _regress(self, x: Floats) -> Regression:
        return Regression("poisson", x.copy(), self._y, self._person, intercept=self._method.design.intercept)

    @cached_property
    def full(self) -> LogLinear:
        return LogLinear(self._regression, self._x, self._y, self._weighting.full[0])

    def _errors(self) -> Floats | None:
        return self.full.errors(self._person, self._method.design.mixtures)

    def estimate(self, stream: Stream) -> Estimates:
        estimates = self._method.terms.estimates(self.full.beta, self.full.fit.maximum, self._errors())
        return self._weighting.with_diagnostics(estimates, stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        weight = counts[self._person] * self._weighting.compute(counts)[0]
        refitted = LogLinear(self._regression, self._x, self._y, weight, self.full.fit)
        return self._method.terms.resampled(refitted.beta, refitted.fit.maximum)

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        terms = self._method.terms
        return Explanation(
            notes + terms.notes(), table + terms.table(self.full.beta, self.full.fit.maximum, self._errors())
        )
