"""Risks if every trial of the population had been in one arm: the mean of 1 - the product of 1 - hazard."""

import numpy as np

from cohortq.analysis.influence import Curve
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.trials import spared_and_survival
from cohortq.methods.target_trials.model import TrialDesign, TrialFit, TrialModel, TrialValues
from cohortq.methods.target_trials.options import ARMS

_CELLS_AT_ONCE = 40_000
_NO_RISK = 1e-9  # what perfect prediction leaves of a risk of 0


class StandardRisks:
    def __init__(
        self, design: TrialDesign, values: TrialValues, model: TrialModel, population: Flags, periods: Ints
    ) -> None:
        """Risks are given at the ends of the `periods` of followup."""
        self._order = design.order
        self._bounds = np.cumsum([0, *map(len, design.groups)])
        self._group = np.arange(len(design.groups)).repeat(np.diff(self._bounds))  # of each column
        self._population = np.flatnonzero(population)
        self._is_followed = values.trials.length[self._population] > 0
        self._periods = periods
        self._observed = model.columns.u
        self._spread = np.where(model.spread, model.spread, 1.0)
        self._with_arm = np.flatnonzero((design.has_arm @ (design.mixtures != 0))[self._order])
        self._set = {
            name: design.u(values, arm, self._with_arm)[self._population] for name, arm in ARMS.items()
        }
        self._v = design.v(values, int(periods[-1]) + 1)
        self._trials_at_once = _CELLS_AT_ONCE // self._v.shape[1] + 1

    def _blocks(self, chosen: Flags) -> list[Ints]:
        """Those trials of the population, a few at a time."""
        trials = np.flatnonzero(chosen)
        size = self._trials_at_once
        return [trials[start : start + size] for start in range(0, len(trials), size)]

    def _u(self, arm: str, block: Ints) -> Floats:
        """(trials, columns): some trials of the population, put in one arm."""
        u = self._observed[self._population[block]]
        u[:, self._with_arm] = self._set[arm][block]
        return u

    def _predictor(self, u: Floats, beta: Floats) -> Floats:
        """(followup, trials)"""
        return (self._v[self._group].T * beta[self._order]) @ u.T

    def _determined(self, arm: str, fit: TrialFit, share: Floats) -> Flags:
        """At each reported time, whether no hazard so far hangs on the arbitrary value of an aliased coefficient."""
        lacking = np.zeros(self._v.shape[1], dtype=bool)
        dependencies = fit.maximum.dependencies[fit.maximum.aliased]
        if len(dependencies):
            scales = np.abs(dependencies) @ self._spread
            test = (np.log(np.arange(len(scales)) + np.pi) / scales) @ dependencies
            for block in self._blocks(self._is_followed & (share > 0)):
                lacking |= (np.abs(self._predictor(self._u(arm, block), test)) > 1e-6).any(axis=1)
        return ~np.logical_or.accumulate(lacking)[self._periods]

    def curve(
        self, arm: str, fit: TrialFit, count: Floats, errors: tuple[Ints, Floats] | None = None
    ) -> Curve:
        """`errors` are each trial's unit, and each unit's influence on the coefficients."""
        periods = self._periods
        count = count[self._population]
        with np.errstate(invalid="ignore"):
            share = count / count.sum()
        risk = np.zeros(len(periods))
        influence = np.zeros((len(periods), 0 if errors is None else len(errors[1])))
        gradient = np.zeros((len(periods), len(fit.beta)))
        for block in self._blocks(count > 0):
            u = self._u(arm, block)
            spared, survival = spared_and_survival(self._predictor(u, fit.beta))
            survival = survival[periods]
            weighted_risks = share[block] * (1 - survival)
            risk += weighted_risks.sum(axis=1)
            if errors is not None:
                np.add.at(influence.T, errors[0][self._population[block]], weighted_risks.T)
                gradient[:, self._order] += self._gradient(u * share[block, np.newaxis], 1 - spared, survival)
        if errors is not None:
            share_of_unit = np.bincount(errors[0][self._population], share, len(errors[1]))
            for of_time, value, slope in zip(influence, risk, gradient, strict=True):
                of_time += errors[1] @ slope - value * share_of_unit
        risk[risk < _NO_RISK] = 0.0
        if not count.any():
            risk[:] = np.nan
        return Curve(np.where(self._determined(arm, fit, share), risk, np.nan), influence)

    def _gradient(self, u: Floats, hazard: Floats, survival: Floats) -> Floats:
        """(times, columns). A trial's risk moves with a coefficient by S times the sum of hazard * column."""
        by_group = [
            (survival * (hazard * v[:, np.newaxis]).cumsum(axis=0)[self._periods]) @ u[:, low:high]
            for v, low, high in zip(self._v, self._bounds, self._bounds[1:], strict=False)
        ]
        return np.hstack(by_group)
