"""Generalised linear models: laid out once, then fitted with any frequency weights."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.aside import set_aside
from cohortq.errors import EstimationError
from cohortq.kernels import glm
from cohortq.kernels.matrix import (
    Matrix,
    by_person,
    by_row,
    centre,
    dense,
    distinct_rows,
    group_starts,
    predictor,
    take_rows,
)
from cohortq.kernels.newton import Maximum, maximise
from cohortq.kernels.person_sums import Sums, person_sums
from cohortq.kernels.refit import refit
from cohortq.models.third_derivatives import third_derivatives

Family = Literal["logistic", "normal", "poisson", "multinomial"]
FAMILY_CODES = {
    "logistic": glm.LOGISTIC,
    "normal": glm.NORMAL,
    "poisson": glm.POISSON,
    "multinomial": glm.MULTINOMIAL,
}
_ROWS_FOR_SUMS = 12  # a person, on average, below which their sums cost more than their rows


@dataclass(frozen=True)
class Fit:
    beta: Floats  # of the centred columns; Regression.uncentred gives the formula's
    maximum: Maximum
    separated: bool  # some rows are predicted perfectly, so some coefficients stand in for infinity
    sigma: float = math.nan


class _ForRefits(NamedTuple):
    full: Fit
    matrix: Matrix
    y: Floats
    sums: Sums  # each person's, at the full fit
    third: Floats  # derivatives there


class Regression:
    needs_rows = False  # whether its likelihood cannot read columns that are held once a person
    _rows: Ints  # of each person
    _pattern: Ints | None  # of each row, if equal rows were merged

    def __init__(
        self,
        family: Family,
        x: Floats | Matrix,
        y: Floats,
        person: Ints,
        *,
        intercept: bool,
        levels: int = 0,
        sampling: Floats | None = None,
    ) -> None:
        """x is (columns, rows) or laid out by person, and is overwritten. A multinomial y is 0, 1, ..., of at
        least `levels` levels. `sampling` is each row's sampling weight, which every fit then takes.
        """
        self._describe(family, person, intercept, sampling)
        repeated = family != "multinomial" and not self.needs_rows and len(y) > 3 * len(self._rows)
        pattern, firsts = _patterns(x, y, most=len(y) // 4)
        if len(firsts):  # equal rows are fitted as one, with the sum of their weights
            self._pattern = pattern
            x = by_row(dense(x, firsts) if isinstance(x, Matrix) else x.take(firsts, axis=1))
            y = y[firsts]
            repeated = False
        elif not repeated:
            x = by_row(dense(x) if isinstance(x, Matrix) else x)
        elif not isinstance(x, Matrix):
            x = by_person(x, len(x), person)
        self._matrix: Matrix | Callable[[], Matrix] = x
        self._y: Floats | Callable[[], Floats] = y
        if family == "multinomial":
            self.levels = max(levels, int(y.max()) + 1)
        self.means, spread = _centred(x, intercept)
        self.spread = np.tile(spread, self.levels - 1) if self.levels > 2 else spread
        self.refits_by_sums = repeated and len(y) >= max(_ROWS_FOR_SUMS, len(x.varying)) * len(self._rows)

    def _describe(self, family: Family, person: Ints, intercept: bool, sampling: Floats | None) -> None:
        """All that does not depend on the columns."""
        self.sampling = sampling
        self.family = family
        self.intercept = intercept
        self.levels = 2
        starts = group_starts(person)
        self._people = person[starts[:-1]]
        self._rows = np.diff(starts)
        self._pattern = None
        self._for_refits: _ForRefits | None = None

    @property
    def matrix(self) -> Matrix:
        if isinstance(self._matrix, Matrix):
            return self._matrix
        subtract_means(matrix := self._matrix(), self.means)
        return matrix

    def pieces(self) -> Iterator[tuple[Matrix, slice]]:
        """`matrix` as runs of rows, each with its positions."""
        yield self.matrix, slice(None)

    @property
    def y(self) -> Floats:
        return self._y() if callable(self._y) else self._y

    def release_rows(self, matrix_again: Callable[[], Matrix], y_again: Callable[[], Floats]) -> None:
        """For one that `refits_by_sums`. Whatever needs its rows from now on makes them anew."""
        self._matrix = matrix_again
        self._y = y_again

    @property
    def size(self) -> int:
        """The number of rows that it was given."""
        return int(self._rows.sum())

    def merged(self, weights: Floats) -> Floats:
        """Weights for the rows of `matrix`."""
        if self.sampling is not None:
            weights = weights * self.sampling
        if self._pattern is None:
            return weights
        return np.bincount(self._pattern, weights, len(self.y)).astype(float, copy=False)

    def fit(self, weights: Floats, near: Fit | None = None) -> Fit:
        """`near` is a fit to start from, such as that of the full data."""
        counts = weights
        weights = self.merged(counts)
        matrix = self.matrix
        y = self.y
        if not weights.all():
            matrix, rows = take_rows(matrix, weights > 0)
            y = y[rows]
            weights = weights[rows]
        total = float(weights.sum())
        if not total:
            raise EstimationError("no rows are left to fit a model on.")
        flat, unit = glm.flat_start(FAMILY_CODES[self.family], y, weights, len(self.spread), self.intercept)
        unit *= total / len(y) if self._pattern is None else min(1.0, total / len(self._pattern))
        problem = (
            glm.Multinomial(matrix.varying, y, weights)
            if self.family == "multinomial"
            else glm.Glm(matrix, y, weights, FAMILY_CODES[self.family])
        )
        for start in (flat,) if near is None else (near.beta, flat):
            beta = start.copy()
            judged_at = flat if near is not None and near.separated else start
            maximum = maximise(problem, judged_at, beta, self.spread, unit)
            if maximum.converged:
                break
        else:
            raise EstimationError(
                f"a {self.family} model did not converge. Simplify it, or look for outliers."
            )
        if self.family != "normal":
            return Fit(beta, maximum, bool(maximum.infinite.any()))
        residual = predictor(matrix, beta)
        residual -= y
        squares = float(weights @ np.square(residual, out=residual))
        return Fit(beta, maximum, False, self._sigma(squares, total, counts, maximum))

    def _sigma(self, squares: float, total_weight: float, counts: Floats, maximum: Maximum) -> float:
        row_weight = 1.0 if self.sampling is None else total_weight / counts.sum()
        freedom = total_weight - row_weight * np.count_nonzero(~maximum.aliased)
        return math.sqrt(squares / freedom) if freedom > 0 else 0.0

    def refit(self, counts: Floats, full: Fit) -> Fit:
        """With each person taken `counts[person]` times. `full` is the fit of everybody."""
        if self.refits_by_sums and not full.separated:
            _, matrix, y, sums, third = self.keep_sums(full)
            count = counts.take(self._people)
            rows = weight = float(count @ self._rows)
            if self.sampling is not None:
                count = count * self.sampling[self._rows.cumsum() - 1]
                weight = float(count @ self._rows)
            beta = full.beta.copy()
            aliased = full.maximum.aliased
            unit = weight / rows if rows else 1.0
            squares = refit(
                matrix, y, FAMILY_CODES[self.family], sums, third, count, unit, beta, aliased, self.spread
            )
            freedom = rows - np.count_nonzero(~aliased)
            if squares >= 0 and freedom > 0:
                sigma = math.sqrt(squares / (freedom * unit)) if self.family == "normal" else math.nan
                return Fit(beta, full.maximum, False, sigma)
        return self.fit(counts[self._people].repeat(self._rows), full)

    def keep_sums(self, full: Fit) -> _ForRefits:
        """With the rows, unless the model is a normal one, for which each person's sums suffice."""
        if self._for_refits is None or self._for_refits.full is not full:
            matrix = self.matrix
            y = self.y
            sums = person_sums(
                matrix, y, FAMILY_CODES[self.family], full.beta, np.ones(len(self._rows)), True
            )
            third = third_derivatives(matrix, FAMILY_CODES[self.family], full.beta, self.sampling)
            if self.family == "normal":
                matrix = matrix._replace(varying=np.empty((len(matrix.varying), 0)))
                y = np.empty(0)
            self._for_refits = _ForRefits(full, matrix, y, sums, third)
        return self._for_refits

    def set_rows_aside(self, full: Fit) -> None:
        """Those that `refit` reads. Only a normal model needs none."""
        _, matrix, y, sums, third = self.keep_sums(full)
        matrix = matrix._replace(fixed=set_aside(matrix.fixed), varying=set_aside(matrix.varying))
        self._for_refits = _ForRefits(full, matrix, set_aside(y), Sums(*map(set_aside, sums)), third)
        if self.family != "normal":
            self._matrix = matrix
            self._y = self._for_refits.y

    def uncentred(self, beta: Floats) -> Floats:
        """Coefficients, or a dependency among columns, in terms of the formula's own columns."""
        by_level = beta.reshape(-1, len(self.means)).copy()
        by_level[:, 0] -= by_level @ self.means
        return by_level.ravel()

    def alias_test(self, fit: Fit) -> Floats:
        """Coefficients that give more than 1 in size on a row whose prediction an aliased column would decide.

        They are a mixture of the dependencies among the columns, which are all 0 on the rows fitted.
        """
        p = len(self.means)
        test = np.zeros(p)
        for j in fit.maximum.aliased[:p].nonzero()[0]:
            size = np.abs(self.means) + self.spread[:p]
            dependency = self.uncentred(fit.maximum.dependencies[j])[:p]
            test += dependency * 1e6 * math.log(j + math.pi) / (np.abs(dependency) @ size or 1.0)
        return test

    def log_likelihood(self, fit: Fit, weights: Floats) -> float:
        """At the maximum, where a normal model's variance is not corrected for the coefficients."""
        if self.family in ("logistic", "multinomial"):
            return float(weights @ np.log(self.observed_density(fit)))
        weights = self.merged(weights)
        eta = self._predictor(fit)
        if self.family == "poisson":
            from scipy.special import gammaln

            return float(weights @ (self.y * eta - np.exp(eta) - gammaln(self.y + 1)))
        variance = max(weights @ (self.y - eta) ** 2 / weights.sum(), 1e-300)
        return float(-0.5 * weights.sum() * (math.log(2 * math.pi * variance) + 1))

    def mean(self, fit: Fit) -> Floats:
        """For each row of a logistic or a normal model."""
        eta = self._predictor(fit)
        return self._by_row(
            glm.observed_probability(eta, np.ones(len(eta))) if self.family == "logistic" else eta
        )

    def observed_density(self, fit: Fit) -> Floats:
        """For each row, the probability or density of the value it has."""
        if self.family == "multinomial":
            chances = glm.level_probabilities(self.matrix.varying, fit.beta)
            return self._by_row(chances[self.y.astype(np.int64), np.arange(len(self.y))])
        eta = self._predictor(fit)
        if self.family == "logistic":
            return self._by_row(glm.observed_probability(eta, self.y))
        if not fit.sigma > 1e-10 * np.abs(self.y).max():
            raise EstimationError("a normal model fits its rows exactly, so it has no density. Simplify it.")
        standard = (self.y - eta) / fit.sigma
        return self._by_row(np.exp(-0.5 * standard**2) / (fit.sigma * math.sqrt(2 * math.pi)))

    def level_probabilities(self, fit: Fit) -> Floats:
        """(levels, rows), of a logistic or a multinomial model."""
        if self.family == "multinomial":
            by_level = glm.level_probabilities(self.matrix.varying, fit.beta)
        else:
            eta = self._predictor(fit)
            by_level = np.array([glm.observed_probability(eta, np.full(len(eta), y)) for y in (0.0, 1.0)])
        return by_level if self._pattern is None else by_level[:, self._pattern]

    def _predictor(self, fit: Fit) -> Floats:
        first, *others = (predictor(matrix, fit.beta) for matrix, _ in self.pieces())
        return np.concatenate([first, *others]) if others else first

    def _by_row(self, values: Floats) -> Floats:
        return values if self._pattern is None else values[self._pattern]


def _patterns(x: Floats | Matrix, y: Floats, most: int) -> tuple[Ints, Ints]:
    """As `distinct_rows`, without repeating a person's fixed columns on all their rows."""
    if not isinstance(x, Matrix):
        return distinct_rows(x, y, most)
    pattern, firsts = distinct_rows(x.varying, y, most)
    if not len(firsts):
        return pattern, firsts
    people = len(x.starts) - 1
    of_person = distinct_rows(x.fixed, np.zeros(people), people)[0].astype(float)
    return distinct_rows(of_person.repeat(np.diff(x.starts))[np.newaxis], pattern.astype(float), most)


def subtract_means(matrix: Matrix, means: Floats) -> None:
    """In place. `means` are in the formula's order."""
    for column, j in zip([*matrix.fixed, *matrix.varying], matrix.order, strict=True):
        column -= means[j]


def _centred(matrix: Matrix, intercept: bool) -> tuple[Floats, Floats]:
    """Centre in place, if there is an intercept. Gives each column's mean and its largest value."""
    moments = np.empty((2, len(matrix.order)))
    q = len(matrix.fixed)
    moments[:, matrix.order[:q]] = centre(matrix.fixed, 1 if intercept else q)
    moments[:, matrix.order[q:]] = centre(matrix.varying, int(not q) if intercept else len(matrix.varying))
    return moments[0], moments[1]
