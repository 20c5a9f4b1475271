"""How far each term of a weight model is from unrelated to what that model predicts."""

import numpy as np

from cohortq.analysis.weights.entries import WeightEntry
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort


class Balance:
    """Of one entry of `weights`, on the rows that it is fitted on."""

    def __init__(self, entry: WeightEntry, cohort: Cohort, rows: Ints) -> None:
        design = entry.designs["model"]
        self._entry = entry
        self._x = design.matrix(cohort, rows, as_written=True)[design.intercept :]
        self._y = entry.values(cohort, rows)
        self._count = cohort.count(rows) * cohort.sampling_weights(rows)
        self.terms = design.terms[design.intercept :]

    def imbalance(self, weight: Floats, arriving: Floats) -> Floats:
        """For each term, in its unweighted standard deviations. NaN where there is nothing to compare.

        For a categorical exposure that is the widest gap between the means at two levels, and for a continuous one
        the size of the correlation. For censoring it is the gap between the uncensored and everybody, who count
        by the weights that they had on `arriving` at this entry.
        """
        x = self._x
        y = self._y
        weight = weight * self._count
        with np.errstate(invalid="ignore", divide="ignore"):
            if self._entry.censoring:
                gap = np.abs(_mean(x, weight * (y == 0)) - _mean(x, arriving * self._count))
            elif self._entry.family == "normal":
                centred = y - _mean(y, weight)
                gap = np.abs(_mean(x * centred, weight)) / np.sqrt(_mean(centred**2, weight))
            else:
                gap = np.ptp([_mean(x, weight * (y == level)) for level in np.unique(y)], axis=0)
        spread = np.sqrt(_mean((x - _mean(x, self._count)[:, np.newaxis]) ** 2, self._count))
        varies = np.ptp(x, axis=1) > 0
        return np.divide(gap, spread, out=np.zeros(len(x)), where=varies)


def _mean(x: Floats, weight: Floats) -> Floats:
    return x @ weight / weight.sum()
