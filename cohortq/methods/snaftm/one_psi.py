"""One psi for everybody: a search over a grid, and the interval of the values that the test does not reject."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.roots import only_root, refine, root_of_resample
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.errors import EstimationError
from cohortq.methods.snaftm.estimator import SnaftmEstimator, Trial
from cohortq.results.intervals import critical_value
from cohortq.results.vocabulary import Key


class OnePsi(SnaftmEstimator):
    def _shortfall(self, psi: float) -> Floats:
        return self._lifetimes.shortfall(np.array([psi]))

    def _score(self, trial: Trial, psi: float) -> float:
        shortfall = self._shortfall(psi)
        return trial.test.score(shortfall) if shortfall @ trial.weight[self._lifetimes.cases] else math.nan

    @cached_property
    def _full_scores(self) -> Floats:
        return np.array([self._score(self._full, psi) for psi in self._grid])

    @cached_property
    def _curve(self) -> Floats:
        return np.array(
            [self._full.test.score_statistic(self._shortfall(psi), self._clustered) for psi in self._grid]
        )

    def _root(self, *, name_them: bool = True) -> Floats:
        score = partial(self._score, self._full)
        return np.array([only_root(score, self._grid, self._full_scores, name_them=name_them)])

    @cached_property
    def _interval(self) -> tuple[float, float]:
        (psi,) = self._root()
        return self._limit(psi, -1), self._limit(psi, 1)

    def _limit(self, psi: float, side: int) -> float:
        """The furthest psi on one side that the Wald test does not reject. The score test says where to look."""
        z = critical_value(self._method.context.level)
        test = self._full.test

        def excess(value: float) -> float:
            return abs(test.wald_statistic(self._shortfall(value), self._clustered)) - z

        beyond = np.flatnonzero((self._grid - psi) * side > 0)[::side]
        points = np.append(psi, self._grid[beyond])
        informative = np.isfinite(self._curve[beyond])
        k = int(np.flatnonzero(np.append(True, np.abs(self._curve[beyond]) <= z)).max())
        while k > 0 and excess(points[k]) > 0:
            k -= 1
        at = -z if k == 0 else excess(points[k])
        for inner, outer, known in zip(points[k:], points[k + 1 :], informative[k:], strict=False):
            if not known or math.isnan(further := excess(outer)):
                break
            if further > 0:
                return refine(excess, inner, outer, at, further, 1e-7 * np.ptp(self._grid))
            at = further
        return side * math.inf

    def estimate(self, stream: Stream) -> Estimates:
        is_cohort = stream.replicate == 0
        curve = {
            Key("test_statistic", "", self._method.nested.event, f"psi={psi + 0:.6g}"): z
            for psi, z in zip(self._grid.round(12), self._curve, strict=True)
            if is_cohort and z == z
        }
        try:
            psi = self._root(name_them=is_cohort)
            values = self._effects(psi, self._full.weight)
        except EstimationError as error:  # the test curve shows what went wrong
            return Estimates(self._effect_keys, np.full(4, np.nan), failure=str(error)).adding(curve)
        low, high = self._interval
        shape = values[2]
        lower = np.array([low, np.exp(-high), np.nan, np.exp(shape * low)])
        upper = np.array([high, np.exp(-low), np.nan, np.exp(shape * high)])
        return self._completed(
            Estimates(self._effect_keys, values, interval=(lower, upper)), psi, stream, curve
        )

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        trial = self._trial(counts, self._full.fit)
        psi = root_of_resample(partial(self._score, trial), self._grid, self._full_scores)
        return self._resampled(np.array([psi]), trial.weight)

    def _doubts_of_interval(self) -> Iterator[Note]:
        low, high = self._interval
        inside = self._curve[(low < self._grid) & (self._grid < high)]
        if math.isinf(low) or math.isinf(high):
            yield warning(
                "the test-based interval is open-ended: on one side or both, no psi is rejected to the last."
            )
        elif (np.abs(inside) > 1.1 * critical_value(self._method.context.level)).any():
            yield warning(
                "the values of psi that the test accepts are not one interval. The one given spans them all."
            )
