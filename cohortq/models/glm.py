"""A generalised linear model whose coefficients are reported, with their standard errors."""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.models.regression import Fit, Regression
from cohortq.models.variance import inverse, padded, sandwich_errors


class GlmFit:
    """One weighted fit. `x` is (columns, rows), as it was before `regression` centred its own copy."""

    def __init__(self, regression: Regression, x: Floats, weight: Floats, near: Fit | None = None) -> None:
        self._regression = regression
        self._x = x
        self._weight = weight
        self.fit = regression.fit(weight, near)
        self.maximum = self.fit.maximum
        self.beta = regression.uncentred(self.fit.beta)

    def standard_errors(self, y: Floats, unit: Ints | None, mixtures: Floats) -> Floats:
        """Of `mixtures @ beta`: the model's own, or the sandwich (HC0) with each row's independent `unit`."""
        mean, variance = self._moments()
        centred = self._x - self._regression.means[:, np.newaxis]
        bread = inverse((centred * (self._weight * variance)) @ centred.T, self.maximum.aliased)
        uncentring = np.array([self._regression.uncentred(column) for column in np.eye(len(centred))]).T
        mixtures = padded(mixtures, len(centred)) @ uncentring
        if unit is not None:
            return sandwich_errors(bread @ mixtures.T, (centred * (self._weight * (y - mean))).T, unit)
        dispersion = self.fit.sigma if self._regression.family == "normal" else 1.0
        return dispersion * np.sqrt((mixtures @ bread @ mixtures.T).diagonal())

    def _moments(self) -> tuple[Floats, Floats]:
        """Each row's mean, and its variance apart from any dispersion."""
        eta = self.beta @ self._x
        if self._regression.family == "normal":
            return eta, np.ones(len(eta))
        if self._regression.family == "poisson":
            return np.exp(eta), np.exp(eta)
        mean = 1 / (1 + np.exp(-eta))
        return mean, mean / (1 + np.exp(eta))
