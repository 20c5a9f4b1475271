"""A psi for each of the `modifiers`: no product of Delta with one of them may predict exposure."""

from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.gestimation.vector_roots import Equations, VectorSearch, jacobian
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.methods.snaftm.estimator import SnaftmEstimator, Trial

_SMOOTHING = 3  # steps of the search, over which the equations' slope is taken for the sandwich


class SeveralPsi(SnaftmEstimator):
    @cached_property
    def _search(self) -> VectorSearch:
        return VectorSearch(self._histories.blip, self._grid, self._histories.unit)

    @cached_property
    def _v(self) -> Floats:
        """On the exposure model's rows."""
        return self._histories.blip.v[:, self._histories.modelled]

    def _equations(self, trial: Trial) -> Equations:
        residuals = trial.test.modified_residuals(self._v)
        return lambda psi: residuals @ self._lifetimes.shortfall(psi)

    @cached_property
    def _full_root(self) -> Floats:
        return self._search.only_root(self._equations(self._full))

    def _root(self) -> Floats:
        return self._full_root

    def _standard_errors(self, psi: Floats) -> Floats:
        """Of the formula's psi, by the sandwich."""
        slope = jacobian(self._equations(self._full), psi, _SMOOTHING * self._search.step)
        bread = self._histories.blip.as_written @ np.linalg.inv(slope)
        covariance = self._full.test.modified_covariance(self._v, self._lifetimes.shortfall(psi))
        return np.sqrt((bread @ covariance @ bread.T).diagonal())

    def estimate(self, stream: Stream) -> Estimates:
        psi = self._root()
        values = self._effects(psi, self._full.weight)
        _, time_ratio, shape, hazard_ratio = np.split(values, [len(psi), 2 * len(psi), 2 * len(psi) + 1])
        se = self._standard_errors(psi)
        errors = np.concatenate([se, se * time_ratio, [np.nan], se * shape * hazard_ratio])
        return self._completed(Estimates(self._effect_keys, values, errors), psi, stream, {})

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        trial = self._trial(counts, self._full.fit)
        return self._resampled(self._search.root_near(self._equations(trial), self._root()), trial.weight)
