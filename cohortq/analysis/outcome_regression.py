"""A generalised linear model of an outcome that is not a time."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from cohortq.analysis.contract import Context
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.regression import RegressionEstimator, RegressionMethod
from cohortq.analysis.row_doubts import unequal_follow_up
from cohortq.analysis.sample import FollowUpOptions, Sampler
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, located
from cohortq.language.tree import Expression
from cohortq.models.glm import GlmFit
from cohortq.models.regression import Family, Regression


class OutcomeModelOptions(FollowUpOptions):
    outcome: str
    model: str


class RobustOptions(OutcomeModelOptions):
    robust: bool | None = None


class OutcomeRegression(RegressionMethod):
    """A subclass gives its `family` and its `quantities`."""

    Options: ClassVar[Any] = RobustOptions
    family: ClassVar[Family]
    missing_censors: ClassVar[bool] = False  # whether a missing outcome ends a person's follow-up

    def __init__(self, options: OutcomeModelOptions, cohort: Cohort, context: Context) -> None:
        with located("outcome"):
            cohort.scope.require_number(options.outcome)
        super().__init__(options, cohort, context, options.outcome)
        if self.terms.are_ratios and len(self.design.terms) == self.design.intercept:
            raise InputError("model: there is no term that varies in the rows used. A ratio needs one.")
        self._is_repeated = not self.robust and self._repeats_people(cohort)
        if self._is_repeated and getattr(options, "robust", None) is None:
            self.robust = True

    def _repeats_people(self, cohort: Cohort) -> bool:
        """The rows of a pooled logistic model of an event count as independent, since it ends them."""
        rows = self.sampler.sample(cohort).rows
        has_next = np.diff(cohort.person[rows]) == 0
        if self.family == "logistic":
            has_next &= cohort[self.options.outcome][rows[:-1]] != 0
        return bool(has_next.any())

    def doubts(self) -> list[Note]:
        notes = [*super().doubts(), *self._unequal_time()]
        repeated = f"'{self.options.outcome}' is measured more than once in a person"
        if self._is_repeated and self.robust:
            notes.append(
                information(f"{repeated}, so the standard errors are the sandwich, clustered on the id.")
            )
        elif self._is_repeated:
            notes.append(
                warning(f"{repeated}, and with robust = false the errors take those rows as independent.")
            )
        return notes

    def _unequal_time(self) -> Iterator[Note]:
        cohort = self._cohort
        outcome = self.options.outcome
        rows = self.sampler.sample(cohort).rows
        if self.terms.are_ratios or np.isin(cohort[outcome][rows], (0, 1)).all():
            yield from unequal_follow_up(cohort, rows, outcome, [f.tree for f in self.design.formula.factors])

    def select_rows(self, cohort: Cohort, where: Expression | None, covariates: list[Expression]) -> Sampler:
        outcomes = Outcomes(measured=self.options.outcome, missing_censors=self.missing_censors)
        return Sampler(self.options, outcomes, cohort, self.context.terms, where, covariates)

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
        return self.full.standard_errors(self.y, self.unit, self.method.design.mixtures)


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
