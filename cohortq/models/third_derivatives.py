"""How a generalised linear model's information changes with its coefficients.

With that, a resample's Newton steps can allow for the bend of the score, and one pass over the rows in three is spared.
It only steers the steps: where they end is set by the score. So a sample of the rows is enough.
"""

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels import glm
from cohortq.kernels.matrix import Matrix, dense, predictor
from cohortq.models.conditioning import rows_to_judge

_ROWS_WEIGHED = 500_000
_ROWS_SUMMED = 16_000
_MOST_COLUMNS = 64


def third_derivatives(matrix: Matrix, family: int, beta: Floats, sampling: Floats | None) -> Floats:
    """(p, p, p): the sum over rows of v'(eta) x x x, where v is the variance. Empty where it would not pay."""
    p = len(beta)
    n = int(matrix.starts[-1])
    if family == glm.NORMAL or p > _MOST_COLUMNS or p**3 > n:
        return np.empty((0, 0, 0))
    weighed = rows_to_judge(n, _ROWS_WEIGHED)
    slope = _slope_of_variance(family, predictor(matrix, beta)[weighed]) * n / len(weighed)
    if sampling is not None:
        slope *= sampling[weighed]
    # A systematic sample, in which a row's chance is in proportion to the size of its slope.
    reach = np.abs(slope).cumsum()
    spacing = reach[-1] / _ROWS_SUMMED
    hits = np.diff(np.round(reach / (spacing or 1.0)), prepend=0.0)
    chosen = np.flatnonzero(hits)
    weight = np.sign(slope[chosen]) * hits[chosen] * spacing
    x = dense(matrix, weighed[chosen])
    return np.array([(x * (weight * column)) @ x.T for column in x])


def _slope_of_variance(family: int, eta: Floats) -> Floats:
    if family == glm.POISSON:
        return np.exp(eta)
    half = np.tanh(eta / 2)  # 2 p - 1
    return -half * (1 - half**2) / 4
