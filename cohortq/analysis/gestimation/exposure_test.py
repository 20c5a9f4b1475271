"""Does a number for each person predict exposure, given the exposure model? The score test and the Wald test."""

import math
from functools import cached_property

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels import glm
from cohortq.kernels.matrix import Matrix, by_person, group_starts, predictor
from cohortq.kernels.newton import maximise
from cohortq.models.regression import Fit, Regression
from cohortq.models.variance import inverse


class ExposureTest:
    def __init__(
        self,
        x: Floats,
        y: Floats,
        owner: Ints,
        weight: Floats,
        model: Regression,
        fit: Fit,
        cases: Ints,
        cluster: Ints | None,
    ) -> None:
        """`fit` is the model without the number, which is 0 for all but the people in `cases`. `cluster` is each
        person's, if they are not independent.
        """
        self._cluster = cluster
        self._x = x
        self._y = y
        self._owner = owner
        self._weight = weight
        self._model = model
        self._fit = fit
        self._cases = cases
        self._people = max(int(owner[-1]), int(cases[-1])) + 1
        self._logistic = model.family == "logistic"
        self._mean = model.mean(fit)
        self._residuals = self._by_person(weight * (y - self._mean))

    def _by_person(self, values: Floats) -> Floats:
        return np.bincount(self._owner, values, self._people).astype(float)

    def _by_unit(self, of_people: Floats) -> Floats:
        if self._cluster is None:
            return of_people
        return np.bincount(self._cluster[: self._people], of_people).astype(float)

    def modified_residuals(self, v: Floats) -> Floats:
        """(modifiers, cases). Times the number, they give the scores of its products with v, (modifiers, rows)."""
        residual = self._weight * (self._y - self._mean)
        return np.array([self._by_person(residual * column)[self._cases] for column in v])

    def modified_covariance(self, v: Floats, number: Floats) -> Floats:
        """(modifiers, modifiers): the sandwich of those scores, which allows for the fit of the exposure model."""
        of_rows = np.zeros(self._people)
        of_rows[self._cases] = number
        crossed = (v * of_rows[self._owner] * self._variance) @ self._centred.T
        parts = -crossed @ self._null[0] @ self._scores
        parts[:, self._cases] += self.modified_residuals(v) * number
        of_units = np.array(list(map(self._by_unit, parts)))
        return of_units @ of_units.T

    @property
    def _variance(self) -> Floats:
        return self._weight * (self._mean * (1 - self._mean) if self._logistic else 1.0)

    def score(self, number: Floats) -> float:
        """0 exactly where the number's coefficient would be 0. It needs no refit."""
        return float(self._residuals[self._cases] @ number)

    @cached_property
    def _centred(self) -> Floats:
        return self._x - self._model.means[:, np.newaxis]

    @cached_property
    def _null(self) -> tuple[Floats, Floats]:
        """The inverse information, and each case's sum of the variance times each column."""
        products = self._centred * self._variance
        sums = np.array([self._by_person(column)[self._cases] for column in products])
        return inverse(products @ self._centred.T, self._fit.maximum.aliased), sums

    @cached_property
    def _scores(self) -> Floats:
        return np.array(
            [self._by_person(column) for column in self._centred * (self._weight * (self._y - self._mean))]
        )

    def score_statistic(self, number: Floats, clustered: bool) -> float:
        covariance, sums = self._null
        explained = covariance @ (crossed := sums @ number)
        whole = float(sums[0] @ number**2)  # the first column is the intercept
        variance = whole - explained @ crossed
        if not variance > 1e-10 * whole:
            return math.nan
        if clustered:
            parts = -explained @ self._scores
            parts[self._cases] += self._residuals[self._cases] * number
            parts = self._by_unit(parts)
            return self.score(number) / math.sqrt(parts @ parts)
        return self.score(number) / math.sqrt(variance) / (1.0 if self._logistic else self._fit.sigma)

    @cached_property
    def _matrix(self) -> tuple[Matrix, Ints]:
        return by_person(self._centred, len(self._centred), self._owner), self._owner[
            group_starts(self._owner)[:-1]
        ]

    def wald_statistic(self, number: Floats, clustered: bool) -> float:
        matrix, people = self._matrix
        p = len(self._x)
        column = np.zeros(self._people)
        column[self._cases] = number
        order = np.insert(matrix.order, len(matrix.fixed), p)
        matrix = matrix._replace(fixed=np.vstack([matrix.fixed, column[people]]), order=order)
        problem = glm.Glm(matrix, self._y, self._weight, glm.LOGISTIC if self._logistic else glm.NORMAL)
        beta = np.append(self._fit.beta, 0.0)
        spread = np.append(self._model.spread, np.abs(number).max())
        start = np.zeros(p + 1) if self._fit.separated else beta.copy()
        maximum = maximise(problem, start, beta, spread, 1.0 if self._logistic else self._fit.sigma**2)
        if not maximum.converged or maximum.aliased[p] or maximum.infinite[p]:
            return math.nan
        information = np.zeros((p + 1, p + 1))
        value = glm.glm_likelihood(problem, beta, np.zeros(p + 1), information, np.zeros(p + 1))
        row = inverse(information, maximum.aliased)[p]
        if clustered:
            eta = predictor(matrix, beta)
            residual = self._weight * (
                self._y - (glm.observed_probability(eta, np.ones(len(eta))) if self._logistic else eta)
            )
            return float(
                beta[p] / np.linalg.norm(self._by_unit(self._by_person(residual * predictor(matrix, row))))
            )
        scale = (
            1.0 if self._logistic else -2 * value / (self._weight.sum() - np.count_nonzero(~maximum.aliased))
        )
        return float(beta[p] / math.sqrt(row[p] * scale))
