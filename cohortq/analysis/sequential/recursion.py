"""The regressions of the iterated conditional expectation."""

from typing import NamedTuple

from cohortq.analysis.sequential.fitting import Fitting, Predictions
from cohortq.analysis.sequential.steps import Horizon, Step
from cohortq.common.arrays import Floats
from cohortq.models.responses import expit


class Regressed(NamedTuple):
    step: Step
    response: Floats
    logits: Predictions


def regress_backwards(fitting: Fitting, strategy: str, horizon: Horizon) -> list[Regressed]:
    """Each step's prediction under the strategy is the response of the one before. The list is in order of time."""
    regressions = []
    passed_back = None
    for step in reversed(horizon.steps):
        response = horizon.response(step, passed_back)
        logits = fitting.logistic(strategy, step, response)
        passed_back = fitting.by_person(step, expit(logits.under))
        regressions.append(Regressed(step, response, logits))
    return regressions[::-1]
