"""Poisson regression of rates: the events of a cell have the mean exposure * exp(x'b) * (1 + excess * dose).

A cell's exposure is its person-time, or its expected events. Cells come in blocks, which need not all be in memory.
The excess is fitted as theta = log(1 + excess * the greatest dose), so that every value of it gives positive rates.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.errors import EstimationError
from cohortq.kernels import glm
from cohortq.kernels.matrix import by_row
from cohortq.kernels.newton import Maximum, maximise_in_python
from cohortq.models.variance import inverse

WIDEST_THETA = 30.0


class Cells(NamedTuple):
    x: Floats  # (columns, cells), centred
    dose: Floats | None
    events: Floats  # weighted
    exposure: Floats


@dataclass(frozen=True)
class RateFit:
    centred: Floats  # the coefficients of the centred columns, and then any theta
    maximum: Maximum
    top_dose: float  # 0 in a model without an excess

    @property
    def excess(self) -> float:
        """At an end of its range, if the likelihood rises all the way there."""
        theta = self.centred[-1]
        return excess_at(
            math.copysign(math.inf, theta) if self.maximum.infinite[-1] else theta, self.top_dose
        )

    def rates(self, x: Floats, dose: Floats | None) -> tuple[Floats, Floats]:
        """Of some cells, and (parameters, cells): the derivatives of their logs."""
        if dose is None:
            return np.exp(self.centred @ x), x
        ratio, slope = _relative_rate(self.centred[-1], dose / self.top_dose)
        return np.exp(self.centred[:-1] @ x) * ratio, np.vstack([x, slope])


def excess_at(theta: float, top_dose: float) -> float:
    return math.expm1(theta) / top_dose


def _relative_rate(theta: float, share: Floats) -> tuple[Floats, Floats]:
    """1 + excess * dose, and the derivative of its log by theta. `share` is the dose over the greatest."""
    grown = math.exp(min(max(theta, -700.0), 700.0)) * share
    ratio = 1 - share + grown
    return ratio, grown / ratio


class RateModel:
    """On the full data, or on one resample."""

    def __init__(self, blocks: Callable[[], Iterable[Cells]], spread: Floats, *, intercept: bool) -> None:
        """`spread` is each column's largest value."""
        self._blocks = blocks
        self._spread = spread
        events = exposure = 0.0
        doses = []
        for cells in blocks():
            events += cells.events.sum()
            exposure += cells.exposure.sum()
            doses += [] if cells.dose is None else [cells.dose[cells.exposure > 0].max(initial=0.0)]
        if not events:
            raise EstimationError("there are no events.")
        self._top_dose = max(doses, default=0.0)
        if doses and not self._top_dose:
            raise EstimationError("excess: the dose is 0 throughout. Check the expression.")
        self._flat = np.zeros(len(spread) + bool(doses))
        self._flat[0] = math.log(events / exposure) * intercept

    def fit(self, near: RateFit | None = None) -> RateFit:
        starts = [self._flat]
        if near is not None and near.maximum.converged and not near.maximum.infinite.any():
            starts.insert(0, near.centred.copy())
            if self._top_dose:
                starts[0][-1] = math.log(max(1 + near.excess * self._top_dose, 0.01))
        spread = np.append(self._spread, 1.0) if self._top_dose else self._spread
        for start in starts:
            parameters = start.copy()
            maximum = maximise_in_python(self._log_likelihood, start, parameters, spread)
            if maximum.converged:
                break
        return RateFit(parameters, maximum, self._top_dose)

    def information(self, fit: RateFit) -> Floats:
        """The expected information's lower triangle."""
        return self._derivatives(fit.centred, None)[2]

    def profile(self, theta: float, near: RateFit) -> float:
        """The greatest log likelihood that the other coefficients can give with this theta."""
        at_theta = partial(self._log_likelihood, theta=theta)
        beta = near.centred[:-1].copy() if near.maximum.ordinary else self._flat[:-1].copy()
        if not maximise_in_python(at_theta, self._flat[:-1], beta, self._spread).converged:
            return math.nan
        return self._derivatives(beta, theta)[0]

    def _log_likelihood(
        self,
        parameters: Floats,
        score: Floats,
        information: Floats,
        scale: Floats,
        theta: float | None = None,
    ) -> float:
        """As `newton.evaluate`. With `theta`, that is held fixed, and is not among the parameters."""
        value, score[:], information[:], bend = self._derivatives(parameters, theta)
        scale[:] = information.diagonal()
        if bend:  # Newton's steps converge faster than Fisher's, but the information must stay positive
            others = information[-1, :-1]
            left = (
                information[-1, -1]
                - others @ inverse(information[:-1, :-1].copy(), np.zeros(len(others), bool)) @ others
            )
            information[-1, -1] += min(max(bend, -0.5 * left), left)
        return value

    def _derivatives(self, parameters: Floats, theta: float | None) -> tuple[float, Floats, Floats, float]:
        """The log likelihood, the score, the expected information, and what the observed one adds for theta."""
        p = len(parameters)
        fits_theta = p > len(self._spread)
        theta = parameters[-1] if fits_theta else theta
        beta = np.append(parameters[:-1], 0.0) if fits_theta else parameters
        value = 0.0
        score = np.zeros(p)
        information = np.zeros((p, p))
        bend = 0.0
        for x, dose, events, exposure in self._blocks():
            if dose is not None and theta is not None:
                ratio, slope = _relative_rate(theta, np.minimum(dose / self._top_dose, 1.0))
                exposure = exposure * ratio
                value += float(events[events > 0] @ np.log(ratio[events > 0]))
                if fits_theta:
                    x = np.vstack([x, slope])
                    residual = events - exposure * np.exp(np.minimum(beta @ x, 700.0))
                    bend -= float(residual @ (slope * (1 - slope)))
            rate = np.divide(events, exposure, out=np.zeros(len(events)), where=exposure > 0)
            of_block = np.zeros((p + 2, p))
            problem = glm.Glm(by_row(x), rate, exposure, glm.POISSON)
            value += glm.glm_likelihood(problem, beta, of_block[p], of_block[:p], of_block[p + 1])
            score += of_block[p]
            information += of_block[:p]
        return value, score, information, bend
