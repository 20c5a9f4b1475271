"""The weights of the trials' rows, as factors on the data's rows."""

import math
from functools import cache

import numpy as np

from cohortq.analysis.sample import Sampler
from cohortq.analysis.weights.fitting import Weights
from cohortq.common.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError
from cohortq.kernels.trials import TrialRows, count_digits, weight_moments
from cohortq.methods.target_trials.trials import Trials


class TrialWeights:
    def __init__(self, sampler: Sampler, cohort: Cohort, trials: Trials) -> None:
        sample = sampler.sample(cohort)
        self._entries = sampler.entries
        self._truncate = sampler.options.truncate
        self._trials = trials
        self._person = cohort.person[trials.rows]
        self._sampling = cohort.sampling_weights(trials.rows)
        self._size = len(sample.followed) if self._entries else 0
        fitted = [sample.fitted(k) for k in range(len(self._entries))]
        self.models = Weights(self._entries, cohort, sample.followed, fitted, sample.staying, None)

    def rows(self, counts: Floats | None) -> TrialRows:
        """Exposure's factors count from a trial's second row, and censoring's from its first."""
        first = np.ones(self._size)
        later = np.ones(self._size)
        with np.errstate(all="ignore"):
            for entry, factor in zip(self._entries, self.models.factors(counts), strict=True):
                later *= factor
                first *= factor if entry.censoring else 1.0
        trials = self._trials
        count = np.ones(len(self._person)) if counts is None else counts[self._person]
        rows = TrialRows(trials.start, trials.length, trials.event, count, first, later, 0.0, math.inf)
        if self._truncate:
            least, most = _quantiles(rows, self._truncate)
            rows = rows._replace(least=least, most=most)
        return rows._replace(copies=count * self._sampling)


def _quantiles(rows: TrialRows, shares: list[float]) -> list[float]:
    """As np.quantile gives them on all the trials' rows."""
    total = float(rows.copies @ rows.length)
    if not total:
        raise EstimationError("everybody is censored.")
    counted_below = cache(lambda prefix, shift: count_digits(rows, prefix, shift).cumsum())

    def weight_of_rank(rank: float) -> float:
        bits = 0
        for shift in (48, 32, 16, 0):
            running = counted_below(bits, shift)
            digits = int(np.searchsorted(running, rank, side="right"))
            rank -= running[digits - 1] if digits else 0
            bits = bits << 16 | digits
        return float(np.array(bits, np.int64).view(float))

    quantiles = []
    for share in shares:
        position = share * (total - 1)
        below = weight_of_rank(math.floor(position))
        above = weight_of_rank(math.ceil(position))
        quantiles.append(below + (above - below) * (position % 1))
    return quantiles


def summaries(rows: TrialRows) -> dict[str, float]:
    total, squares, largest = weight_moments(rows)
    return {
        "weight_mean": total / rows.length.sum(),
        "weight_max": largest,
        "effective_n": total**2 / squares,
    }
