"""Normal regression for values that cannot pass a bound, by maximum likelihood."""

import math

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.errors import EstimationError
from cohortq.kernels.matrix import Matrix
from cohortq.kernels.newton import maximise
from cohortq.kernels.truncated import Truncated, truncated_likelihood
from cohortq.models.regression import Fit, Regression


class TruncatedRegression(Regression):
    """`Fit.beta` and `Fit.sigma` describe the normal distribution before it is truncated."""

    needs_rows = True

    def __init__(
        self,
        x: Floats | Matrix,
        y: Floats,
        person: Ints,
        low: float,
        high: float,
        *,
        intercept: bool,
        sampling: Floats | None = None,
    ) -> None:
        super().__init__("normal", x, y, person, intercept=intercept, sampling=sampling)
        # The likelihood is climbed in standard units, where y and its square are far from collinear.
        self._origin = float(y.mean()) * intercept
        self._unit = float(y.std()) or 1.0
        self._bounds = (low - self._origin) / self._unit, (high - self._origin) / self._unit

    def _problem(self, weights: Floats) -> Truncated:
        rows = np.flatnonzero(weights := self.merged(weights))
        y = (self.y[rows] - self._origin) / self._unit
        return Truncated(self.matrix.varying.take(rows, axis=1), y, weights[rows], *self._bounds)

    def _natural(self, fit: Fit) -> Floats:
        beta = fit.beta.copy()
        beta[0] -= self._origin
        return np.append(beta / self._unit, -0.5) / (fit.sigma / self._unit) ** 2

    def fit(self, weights: Floats, near: Fit | None = None) -> Fit:
        plain = super().fit(weights, near)
        if plain.sigma > 0:
            problem = self._problem(weights)
            theta = self._natural(plain)
            spread = np.append(self.spread * np.abs(problem.y).max(), np.abs(problem.y).max() ** 2)
            maximum = maximise(problem, theta.copy(), theta, spread, 1.0)
            if maximum.converged and not maximum.infinite.any():
                variance = -0.5 / theta[-1]
                beta = theta[:-1] * variance * self._unit
                beta[0] += self._origin
                return Fit(beta, plain.maximum, False, math.sqrt(variance) * self._unit)
        raise EstimationError(
            "a truncated normal model has no maximum. The values may suit 'lognormal' better."
        )

    def log_likelihood(self, fit: Fit, weights: Floats) -> float:
        p = len(fit.beta) + 1
        value = truncated_likelihood(
            self._problem(weights), self._natural(fit), np.zeros(p), np.zeros((p, p)), np.zeros(p)
        )
        return value - float(weights.sum()) * math.log(self._unit)
