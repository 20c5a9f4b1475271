"""One set of rows, regressed on again and again with new responses and weights."""

import numpy as np

from cohortq.common.arrays import Flags, Floats
from cohortq.errors import EstimationError
from cohortq.kernels import glm
from cohortq.kernels.matrix import by_row, centre
from cohortq.kernels.newton import Maximum, factor, maximise
from cohortq.models.variance import inverse

_ROUNDING = 1e-6


def expit(eta: Floats) -> Floats:
    return glm.observed_probability(eta, np.ones(len(eta)))


class Regressors:
    """Coefficients are those of the centred columns."""

    def __init__(self, x: Floats) -> None:
        """x is (columns, rows), with the intercept first. It is overwritten."""
        self._means, self.spread = centre(x, 1)
        self.x = x
        self._matrix = by_row(x)

    def centred(self, x: Floats) -> Floats:
        """Other values of the same columns."""
        return x - self._means[:, np.newaxis]

    def logistic(self, y: Floats, weight: Floats, near: Floats | None = None) -> tuple[Floats, Maximum]:
        """By quasi-likelihood, so y may be anything from 0 to 1. `near` are finite coefficients to start from."""
        if not weight.any():
            raise EstimationError("no rows are left to fit a model on.")
        flat, _ = glm.flat_start(glm.LOGISTIC, y, weight, len(self.x), True)
        problem = glm.Glm(self._matrix, y, weight, glm.LOGISTIC)
        for start in (flat,) if near is None else (near, flat):
            beta = start.copy()
            maximum = maximise(problem, start, beta, self.spread, float(weight.mean()))
            if maximum.converged:
                return beta, maximum
        raise EstimationError("a logistic model did not converge. Simplify it, or look for outliers.")

    def inverse_information(self, weight: Floats) -> Floats:
        """(X'WX)^-1, with 0 for the columns that are aliased."""
        return inverse((self.x * weight) @ self.x.T, np.zeros(len(self.x), dtype=bool))

    def undetermined(self, weight: Floats, others: Floats) -> Flags:
        """Which centred rows of `others` are no combination of those with any weight, and so have no prediction."""
        products = (self.x * weight) @ self.x.T
        aliased = np.zeros(len(self.x), dtype=bool)
        factor(products, products.diagonal().copy(), aliased, np.zeros_like(products))
        dependencies = (np.eye(len(self.x)) - products @ inverse(products, aliased))[aliased]
        size = np.abs(dependencies) @ (np.abs(self._means) + self.spread)
        return np.sum(np.abs(dependencies @ others) > _ROUNDING * size[:, np.newaxis], axis=0) > 0
