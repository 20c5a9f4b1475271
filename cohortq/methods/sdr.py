"""The sequentially doubly robust estimator (Díaz, Williams, Hoffman and Schenck 2023).

Each period passes back its prediction under the strategy, plus its residual times that period's weight. The estimate
is right if, in each period, the outcome model is or the weight models are.
"""

import numpy as np

from cohortq.analysis.contract import Context
from cohortq.analysis.sequential.estimator import Values
from cohortq.analysis.sequential.fitting import Fitting
from cohortq.analysis.sequential.folds import Training
from cohortq.analysis.sequential.method import Sequential
from cohortq.analysis.sequential.options import DoublyRobustOptions
from cohortq.analysis.sequential.robust import Fitted, RobustEstimator
from cohortq.analysis.sequential.steps import Horizon
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError
from cohortq.models.responses import expit


class Sdr(Sequential):
    Options = DoublyRobustOptions

    def __init__(self, options: DoublyRobustOptions, cohort: Cohort, context: Context) -> None:
        if options.earlier == "set":
            raise InputError(
                "earlier: this method always leaves earlier exposures as observed. Remove this key."
            )
        super().__init__(options, cohort, context)
        self.sets_present_only = True

    def prepare(self, cohort: Cohort) -> "SdrEstimator":
        return SdrEstimator(self, cohort)


class SdrEstimator(RobustEstimator):
    def owners(self, horizon: Horizon) -> list[Ints]:
        return [np.arange(self.cohort.people)]

    def cross_fitted(self, fitting: Fitting, strategy: str, horizon: Horizon) -> list[Floats]:
        return [_passed_back_to_the_start(fitting, strategy, horizon)]

    def values(self, fitted: Fitted, source: Fitting | Training, strategy: str, horizon: Horizon) -> Values:
        if isinstance(source, Fitting):
            return Values(_passed_back_to_the_start(source, strategy, horizon), 0.0)
        return Values(fitted[strategy, horizon, 0], 0.0)


def _passed_back_to_the_start(fitting: Fitting, strategy: str, horizon: Horizon) -> Floats:
    """By person. What is passed back can leave 0 to 1, so only the last step is logistic."""
    passed_back = None
    for step in reversed(horizon.steps):
        response = horizon.response(step, passed_back)
        if passed_back is None:
            observed, under = map(expit, fitting.logistic(strategy, step, response))
        else:
            observed, under = fitting.least_squares(strategy, step, response)
        passed_back = fitting.by_person(step, under + fitting.ratio(strategy, step) * (response - observed))
    assert passed_back is not None
    return passed_back
