"""Each person's lifetime without exposure at a given psi, as far as it is known, and the risks that follow."""

import math
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contrasts import share
from cohortq.analysis.gestimation.histories import Histories
from cohortq.common.arrays import Flags, Floats
from cohortq.data.cohort import Cohort
from cohortq.kernels.nested import unexposed_times
from cohortq.language.tree import Name
from cohortq.models.weibull import WeibullModel

_ROUNDING = 1e-12


class Censored(NamedTuple):
    """For each person."""

    time: Floats
    event: Flags


class Lifetimes:
    """psi is an array here, with one item for each column of the blip's V."""

    def __init__(
        self, histories: Histories, cohort: Cohort, event_time: str | None, *, fixed_modifiers: bool
    ) -> None:
        self._histories = histories
        self._fixed_modifiers = fixed_modifiers
        self.cases = np.flatnonzero(histories.case)
        of_a_case = histories.case[histories.owner]
        self._exposure = histories.exposure[of_a_case]
        self._v = histories.blip.v[:, of_a_case]
        self._extremes = histories.exposure.min(), histories.exposure.max()
        self.periods_lived = np.diff(histories.starts)[self.cases]
        self._starts = np.append(0, self.periods_lived.cumsum())
        time = self._event_times(cohort, event_time)
        self._length = np.ones(len(self._exposure))
        self._length[self._starts[1:] - 1] = np.maximum(time - histories.exit[self.cases] + 1, 1e-9)
        self.events_at_entry = np.count_nonzero(time <= histories.entry[self.cases])

    def _event_times(self, cohort: Cohort, name: str | None) -> Floats:
        histories = self._histories
        latest = np.minimum(histories.exit, histories.end)[self.cases]
        if name is None:
            return latest
        rows = histories.rows[histories.starts[1:][self.cases] - 1]
        given = cohort.known(Name(name), rows, name, "or remove `event_time`")
        outside = (given <= histories.exit[self.cases] - 1 - 1e-9) | (given > latest + 1e-9)
        cohort.refuse(
            rows[outside], f"event_time: '{name}' is outside its period", "Use the scale of the time."
        )
        return given

    def unexposed(self, psi: Floats) -> Floats:
        """H, for each case."""
        slope = psi @ self._v if len(psi) > 1 else psi[0]
        return unexposed_times(slope * self._exposure, self._length, self._starts)

    def _slopes(self, psi: Floats) -> Floats:
        """The effect of a unit of exposure, for each person at entry."""
        return psi @ self._histories.blip.v[:, self._histories.starts[:-1]]

    def _least_speed(self, psi: Floats) -> Floats | float:
        """The least that exp(effect) could have been: for each person, if their modifiers are fixed at entry."""
        if len(psi) == 1:
            return math.exp(min(psi[0] * value for value in self._extremes))
        slopes = self._slopes(psi) if self._fixed_modifiers else psi @ self._histories.blip.v
        least = np.exp(np.minimum(slopes * self._extremes[0], slopes * self._extremes[1]))
        return least if self._fixed_modifiers else float(least.min())

    def shortfall(self, psi: Floats) -> Floats:
        """Delta less its bound, for each case. The bound is known at entry, so it says nothing of exposure."""
        times = self.unexposed(psi)
        bound = (self._histories.span * self._least_speed(psi))[self.cases]
        return np.where(times < bound * (1 - _ROUNDING), times - bound, 0.0)

    def hidden(self, psi: Floats) -> int:
        """How many events the artificial censoring of the estimating equation hides."""
        bound = (self._histories.span * self._least_speed(psi))[self.cases]
        return int(np.count_nonzero(self.unexposed(psi) > bound * (1 + _ROUNDING)))

    def under(self, psi: Floats, exposure: float) -> Censored:
        """With this exposure throughout. All are censored at one multiple of K, which no modifier then foretells."""
        stretch = np.exp(-self._slopes(psi) * exposure)
        bound = self._histories.span * np.min(self._least_speed(psi) * stretch)
        return self._censored(self.unexposed(psi) * stretch[self.cases], bound)

    def as_observed(self) -> Censored:
        return self._censored(self.unexposed(np.zeros(len(self._v))), self._histories.span.copy())

    def _censored(self, of_cases: Floats, bound: Floats) -> Censored:
        """`bound` is overwritten."""
        event = np.zeros(len(bound), dtype=bool)
        event[self.cases] = of_cases <= bound[self.cases] * (1 + _ROUNDING)
        bound[self.cases] = np.minimum(of_cases, bound[self.cases])
        return Censored(bound, event)


def weibull_shape(lifetimes: Censored, weight: Floats) -> float:
    nothing = np.zeros(len(weight))
    model = WeibullModel(
        np.empty((0, len(weight))),
        nothing,
        lifetimes.time,
        lifetimes.event.astype(float),
        nothing.astype(np.int64),
    )
    fit = model.fit(weight)
    return float(fit.shapes[0]) if fit.maximum.ordinary else math.nan


def kaplan_meier(lifetimes: Censored, weight: Floats, times: Floats) -> Floats:
    """The risk by each of `times`. It is missing once nobody is followed."""
    moments, moment = np.unique(lifetimes.time.round(9), return_inverse=True)
    at_risk = np.bincount(moment, weight)[::-1].cumsum()[::-1].astype(float)
    hazard = share(np.bincount(moment, weight * lifetimes.event).astype(float), at_risk)
    survival = np.append(1.0, np.cumprod(1 - hazard))[np.searchsorted(moments, times, side="right")]
    return np.where(times <= moments[at_risk > 0].max(), 1 - survival, np.nan)
