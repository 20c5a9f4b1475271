"""The iterated conditional expectation (Bang and Robins 2005): the g-formula with no model for any covariate.

From the last period back, regress the response on the history, and predict under the strategy. That prediction is
the response of the period before. The estimate is the mean prediction in period 0.
"""

from functools import partial

import numpy as np

from cohortq.analysis.sequential.estimator import SequentialEstimator, Solution, Values
from cohortq.analysis.sequential.fitting import Fitting
from cohortq.analysis.sequential.folds import Training
from cohortq.analysis.sequential.followers import following, running_product
from cohortq.analysis.sequential.method import Sequential
from cohortq.analysis.sequential.recursion import Regressed, regress_backwards
from cohortq.analysis.sequential.regimes import SetRows
from cohortq.analysis.sequential.steps import Horizon, Step
from cohortq.common.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.models.responses import expit


class Ice(Sequential):
    uses_weights = False

    def prepare(self, cohort: Cohort) -> "IceEstimator":
        return IceEstimator(self, cohort)


class IceEstimator(SequentialEstimator):
    def solve(self, training: Training) -> Solution:
        solution = Solution()
        for name, set_rows in self.strategies.items():
            if training.counts is None and not set_rows.regime.is_random:
                agrees = partial(self._agrees, set_rows)
                products = running_product(self.course.horizons[-1].steps, agrees, self.cohort.people)
                solution.following[name] = following(products, training.weight)
        return self.each(solution, partial(_values, Fitting(self.models, None, training)))

    def _agrees(self, set_rows: SetRows, step: Step) -> Floats:
        rows = self.course.rows[step.positions]
        tests = [
            values[step.positions] == self.cohort[name][rows] for name, values in set_rows.values.items()
        ]
        return np.logical_and.reduce([step.known, *tests]).astype(float)


def _values(fitting: Fitting, strategy: str, horizon: Horizon) -> Values:
    regressions = regress_backwards(fitting, strategy, horizon)
    first = regressions[0]
    prediction = fitting.by_person(first.step, expit(first.logits.under))
    is_resample = fitting.training.counts is not None
    return Values(prediction, 0.0 if is_resample else _through_coefficients(fitting, strategy, regressions))


def _through_coefficients(fitting: Fitting, strategy: str, regressions: list[Regressed]) -> Floats:
    """Each person's influence through every period's coefficients: the sandwich of the stacked equations.

    `leverage` is how the estimate moves with a person's prediction in the step at hand. It is 1 in period 0. From there
    it goes forward, since a prediction is the response of the step before.
    """
    people = len(fitting.training.weight)
    leverage = np.ones(people)
    influence = np.zeros(people)
    for step, response, logits in regressions:
        period = fitting.models.periods[step.period]
        observed = expit(logits.observed)
        under = expit(logits.under)
        moved = fitting.training.weight[step.person] * leverage[step.person] * under * (1 - under)
        gradient = fitting.models.under(strategy, step) @ moved
        bread = period.inverse_information(fitting.weight(step) * observed * (1 - observed))
        by_response = (bread @ gradient) @ period.x * step.known
        influence[step.person] += by_response * (response - observed)
        leverage[step.person] = by_response * np.isnan(step.ended)
    return influence
