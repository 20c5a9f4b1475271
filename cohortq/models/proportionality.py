"""The test of proportional hazards (Grambsch and Therneau 1994): the score test for adding x * g(t) to a Cox model."""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels import cox
from cohortq.kernels.risk_sets import RiskSets
from cohortq.models.hazards import CoxFit, unit_residuals
from cohortq.models.variance import inverse


class TrendScores(NamedTuple):
    """Of the coefficients of x * g(t), at 0, with those of x fitted."""

    score: Floats  # (terms)
    variance: Floats  # (terms, terms)
    whole: Floats  # the variance before x is allowed for, beside which what is left may be rounding error
    as_written: Floats  # row j: the formula's column j, as a combination of those fitted

    def chi_squared(self, columns: Ints) -> tuple[float, int]:
        """For some of the formula's columns, with its degrees of freedom. One that varies at one time has none."""
        is_all = len(columns) == len(self.score)
        basis = np.eye(len(columns)) if is_all else np.linalg.qr(self.as_written[columns].T)[0].T
        score = basis @ self.score
        variance = basis @ self.variance @ basis.T
        inverted = inverse(variance, variance.diagonal() <= 1e-9 * (basis @ self.whole @ basis.T).diagonal())
        return float(score @ inverted @ score), int(np.count_nonzero(inverted.diagonal()))


def risk_before(sets: RiskSets) -> Floats:
    """g for each event: 1 - Kaplan-Meier just before its time. `sets` must have no strata."""
    times = len(sets.opens)
    at_risk = np.cumsum(
        np.bincount(sets.first, minlength=times + 1) - np.bincount(sets.last, minlength=times + 1)
    )
    time = sets.last[sets.deaths] - 1
    survival = np.cumprod(1 - np.bincount(time, minlength=times) / at_risk[:times])
    return 1 - np.append(1.0, survival)[time]


def trend_scores(fit: CoxFit, g: Floats, unit: Ints | None, mixtures: Floats) -> TrendScores:
    """`g` is for each event. With each row's `unit`, the variance is the sandwich."""
    g = 1 + (g - g.min()) / np.ptp(g)  # the test is the same, and no step has the weight 0
    _, information = _derivatives(fit.problem, fit.beta)
    score, crossed = _derivatives(_times(fit.problem, g), fit.beta)
    _, of_trends = _derivatives(_times(fit.problem, g**2), fit.beta)
    explained = crossed @ inverse(information, fit.maximum.aliased)
    if unit is None:
        whole = of_trends
        variance = of_trends - explained @ crossed
    else:
        of_trend = unit_residuals(_times(fit.problem, g), fit.beta, unit)
        residuals = of_trend - explained @ unit_residuals(fit.problem, fit.beta, unit)
        whole = of_trend @ of_trend.T
        variance = residuals @ residuals.T
    return TrendScores(score, variance, whole, np.linalg.inv(mixtures).T.astype(float))


def _times(problem: cox.Cox, g: Floats) -> cox.Cox:
    """With each event's part of the score and of the information multiplied by its g."""
    sets = problem.sets
    at_time = np.zeros(len(sets.opens))
    at_time[sets.last[sets.deaths] - 1] = g
    observed = np.zeros(len(problem.observed))
    observed[sets.deaths] = problem.observed[sets.deaths] * g
    return problem._replace(observed=observed, weight=problem.weight * at_time[problem.time])


def _derivatives(problem: cox.Cox, beta: Floats) -> tuple[Floats, Floats]:
    """The score, and the whole information."""
    score = np.zeros(len(beta))
    information = np.zeros((len(beta), len(beta)))
    cox.partial_likelihood(problem, beta, score, information, np.zeros(len(beta)))
    return score, information + np.tril(information, -1).T
