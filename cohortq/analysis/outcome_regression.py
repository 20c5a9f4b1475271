"""A generalised linear model of an outcome that is not a time."""

from typing import Any, ClassVar

import numpy as np

from cohortq.analysis.contract import Context
from cohortq.analysis.regression import RegressionEstimator, RegressionMethod
from cohortq.analysis.sample import FollowUpOptions, Sampler
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, located
from cohortq.language.tree import Expression
from cohortq.models.glm import GlmFit
from cohortq.models.regression import Family, Regression


class OutcomeModelOptions(FollowUpOptions):
    outcome: str
    model: str


class OutcomeRegression(RegressionMethod):
    """A subclass gives its `family`, its `quantities`, and whether its errors are `robust`."""

    Options: ClassVar[Any] = OutcomeModelOptions
    family: ClassVar[Family]
    robust: bool

    def __init__(self, options: OutcomeModelOptions, cohort: Cohort, context: Context) -> None:
        with located("outcome"):
            cohort.scope.require_number(options.outcome)
        super().__init__(options, cohort, context, options.outcome)
        if self.terms.are_ratios and len(self.design.terms) == self.design.intercept:
            raise InputError("model: there is no term that varies in the rows used. A ratio needs one.")

    def select_rows(self, cohort: Cohort, where: Expression | None, covariates: list[Expression]) -> Sampler:
        options = self.options
        return Sampler(options, [], cohort, self.context.terms, where, covariates, measured=options.outcome)

    def prepare(self, cohort: Cohort) -> "OutcomeEstimator":
        return OutcomeEstimator(self, cohort)


class OutcomeEstimator(RegressionEstimator[GlmFit]):
    def __init__(self, method: OutcomeRegression, cohort: Cohort) -> None:
        super().__init__(method, cohort)
        self.y = outcome_values(cohort, method.options.outcome, self.rows, method.family)
        self.x = self.design_matrix(cohort)
        self.regression = self.regression_on(self.x)
        self.work = len(self.rows) * (100.0 + 5 * len(self.x) ** 2) * (1 + len(method.sampler.entries))

    def regression_on(self, x: Floats) -> Regression:
        method = self.method
        return Regression(method.family, x.copy(), self.y, self.person, intercept=method.design.intercept)

    def require_events(self, weight: Floats) -> None:
        if self.method.family != "normal" and not weight @ self.y:
            raise EstimationError("there are no events.")

    def fit(self, count: Floats, weight: Floats, near: GlmFit | None) -> GlmFit:
        self.require_events(count * weight)
        return GlmFit(self.regression, self.x, count * weight, None if near is None else near.fit)

    def standard_errors(self) -> Floats | None:
        unit = self.person if self.method.robust else None
        return self.full.standard_errors(self.y, unit, self.method.design.mixtures)


def outcome_values(cohort: Cohort, name: str, rows: Ints, family: Family) -> Floats:
    """The outcome on rows where it is known. Values that the family cannot have are refused."""
    with located("outcome"):
        y = cohort.binary(name, rows) if family == "logistic" else cohort[name][rows]
        if family == "poisson":
            cohort.refuse(rows[(y < 0) | np.isinf(y)], f"'{name}' is negative or infinite", "Correct it.")
        cohort.refuse(rows[np.isinf(y)], f"'{name}' is infinite", "Look for log(0), or a division by 0.")
    if family != "normal" and not y.any():
        raise EstimationError(f"there are no events: '{name}' is always 0 in the rows used.")
    return y
