"""Longitudinal targeted maximum likelihood (van der Laan and Gruber 2012).

It is `ice` with a targeting step after each fit: the logits move by one intercept, until the weighted residuals of the
strategy's followers sum to 0. The estimate is right if the outcome models are, or the weight models.
"""

import math

import numpy as np
from pydantic import Field

from cohortq.analysis.sequential.estimator import Values
from cohortq.analysis.sequential.fitting import Fitting, Predictions
from cohortq.analysis.sequential.folds import Training
from cohortq.analysis.sequential.method import Sequential
from cohortq.analysis.sequential.options import DoublyRobustOptions
from cohortq.analysis.sequential.recursion import regress_backwards
from cohortq.analysis.sequential.robust import Fitted, RobustEstimator
from cohortq.analysis.sequential.steps import Horizon
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError
from cohortq.models.responses import expit

_FURTHEST = 700.0  # a logit beyond which a probability is 0 or 1


class LtmleOptions(DoublyRobustOptions):
    bound: float = Field(default=0.01, ge=0, lt=0.5)


class Ltmle(Sequential):
    Options = LtmleOptions
    options: LtmleOptions

    def prepare(self, cohort: Cohort) -> "LtmleEstimator":
        return LtmleEstimator(self, cohort)


class LtmleEstimator(RobustEstimator):
    """With learners, each fold's regressions are those of `ice`. Their predictions are then targeted all together."""

    most_weight: float

    def __init__(self, method: Ltmle, cohort: Cohort) -> None:
        super().__init__(method, cohort)
        self.most_weight = 1 / method.options.bound if method.options.bound else math.inf

    def owners(self, horizon: Horizon) -> list[Ints]:
        return [step.person for step in horizon.steps for _ in Predictions._fields]

    def cross_fitted(self, fitting: Fitting, strategy: str, horizon: Horizon) -> list[Floats]:
        return [
            logits
            for regressed in regress_backwards(fitting, strategy, horizon)
            for logits in regressed.logits
        ]

    def values(self, fitted: Fitted, source: Fitting | Training, strategy: str, horizon: Horizon) -> Values:
        training = source if isinstance(source, Training) else source.training
        products = self.products(fitted, strategy, horizon.steps)
        passed_back = None
        correction = np.zeros(self.cohort.people)
        for k, step in reversed(list(enumerate(horizon.steps))):
            response = horizon.response(step, passed_back)
            if isinstance(source, Fitting):
                logits = source.logistic(strategy, step, response)
            else:
                logits = Predictions(fitted[strategy, horizon, 2 * k], fitted[strategy, horizon, 2 * k + 1])
            followers = np.flatnonzero(products[step])
            person = step.person[followers]
            weight = np.minimum(products[step][followers], self.most_weight)
            offset = logits.observed[followers]
            shift = _intercept(offset, response[followers], weight * training.weight[person])
            correction[person] += weight * (response[followers] - expit(offset + shift))
            passed_back = np.zeros(self.cohort.people)
            passed_back[step.person] = expit(logits.under + shift)
        assert passed_back is not None
        return Values(passed_back, correction)


def _intercept(offset: Floats, y: Floats, weight: Floats) -> float:
    """Of a weighted logistic model with an offset: Newton's steps, kept within a bracket of the root."""
    if not len(y):
        raise EstimationError("nobody follows it so far. Choose earlier `times`, or use `ice`.")
    low = -_FURTHEST
    high = _FURTHEST
    if not weight @ y or not weight @ (1 - y):
        return high if weight @ y else low
    shift = 0.0
    for _ in range(200):
        mean = expit(offset + shift)
        score = float(weight @ (y - mean))
        step = score / max(float(weight @ (mean * (1 - mean))), 1e-300)
        if abs(step) < 1e-7:  # what is left after it is its square
            return shift + step
        low, high = (shift, high) if score > 0 else (low, shift)
        shift += min(max(step, -10.0), 10.0)
        if not low < shift < high:
            shift = (low + high) / 2
    return shift
