"""The Weibull accelerated failure time model: cumulative hazard (t * exp(-x'b))^shape."""

from dataclasses import dataclass

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.errors import EstimationError
from cohortq.kernels.matrix import centre
from cohortq.kernels.newton import Maximum, maximise
from cohortq.kernels.weibull import Weibull, derivatives
from cohortq.models.variance import inverse, padded, sandwich_errors


@dataclass(frozen=True)
class WeibullFit:
    beta: Floats  # the columns' coefficients, then each stratum's level and shape
    maximum: Maximum
    problem: Weibull

    @property
    def shapes(self) -> Floats:
        return self.beta[len(self.problem.x) + 1 :: 2]

    def standard_errors(self, unit: Ints | None, mixtures: Floats) -> Floats:
        """Of `mixtures @ beta`: from the observed information, or the sandwich clustered on each row's `unit`."""
        p = len(self.beta)
        information = np.zeros((p, p))
        scores = np.zeros((0 if unit is None else len(unit), p))
        derivatives(self.problem, self.beta, np.zeros(p), information, scores, True)
        covariance = inverse(information, self.maximum.aliased)
        mixtures = padded(mixtures, p)
        if unit is None:
            return np.sqrt((mixtures @ covariance @ mixtures.T).diagonal())
        return sandwich_errors(covariance @ mixtures.T, scores, unit)


class WeibullModel:
    def __init__(self, x: Floats, entry: Floats, exit: Floats, event: Floats, stratum: Ints) -> None:
        """x is (columns, rows), with no intercept, and is overwritten."""
        unit = exit.mean()  # in which the level and the shape are far from collinear
        with np.errstate(divide="ignore"):
            self._problem = Weibull(x, np.log(entry / unit), np.log(exit / unit), event, stratum, np.empty(0))
        self._time = (exit - entry) / unit
        self._strata = int(stratum.max()) + 1
        self._spread = np.concatenate([centre(x, 0)[1], np.ones(2 * self._strata)])

    def fit(self, weight: Floats, near: WeibullFit | None = None) -> WeibullFit:
        problem = self._problem._replace(weight=weight)
        p = len(self._problem.x)
        events, time = (
            np.bincount(problem.stratum, weight * v, self._strata) for v in (problem.event, self._time)
        )
        if not events.any():
            raise EstimationError("there are no events.")
        exponential = np.zeros(len(self._spread))
        exponential[p::2] = np.log((events + 1e-9) / np.maximum(time, 1e-9))
        exponential[p + 1 :: 2] = 1.0
        start = near.beta if near is not None and near.maximum.ordinary else exponential
        row_weight = float(weight.sum() / np.count_nonzero(weight))
        # With strata, the last steps of Fisher scoring gain less than Newton's, so it must go on longer.
        # Towards an infinite coefficient it cannot go on so long, and the usual tolerance serves.
        for unit in (1e-8 * row_weight, row_weight):
            theta = start.copy()
            maximum = maximise(problem, start, theta, self._spread, unit)
            if maximum.converged:
                break
        return WeibullFit(theta, maximum, problem)
