"""Linear regression: the mean outcome is x'b. With `weights` it is a marginal structural model."""

from dataclasses import replace

from cohortq.analysis.contract import Estimates
from cohortq.analysis.outcome_regression import OutcomeEstimator, OutcomeRegression
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError
from cohortq.results.intervals import critical_value


class Linear(OutcomeRegression):
    family = "normal"
    quantities = ("coefficient",)

    def prepare(self, cohort: Cohort) -> "LinearEstimator":
        return LinearEstimator(self, cohort)


class LinearEstimator(OutcomeEstimator):
    def coefficients(self) -> Estimates:
        """The model's own errors go with Student's t."""
        if self.freedom < 1:
            raise EstimationError("the model has as many coefficients as rows. Simplify it.")
        estimates = super().coefficients()
        if self.method.robust or estimates.se is None:
            return estimates
        half = critical_value(self.method.context.level, self.freedom) * estimates.se
        return replace(estimates, interval=(estimates.estimate - half, estimates.estimate + half))
