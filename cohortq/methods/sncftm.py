"""The structural nested cumulative failure time model: exposure in period m multiplies the risk by j by a blip.

H(k, j) is the outcome by j with the blips of periods k and later divided out. Time runs from each person's entry.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Literal

import numpy as np

from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation
from cohortq.analysis.contrasts import DIFFERENCE_AND_RATIO, contrasts, share
from cohortq.analysis.curve_rows import CurveRows, at_periods
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.gestimation.histories import Histories
from cohortq.analysis.gestimation.nested import Nested, NestedOptions
from cohortq.analysis.gestimation.roots import only_root, root_of_resample
from cohortq.analysis.strategies.support import Support
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import Times, reported_periods
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import NATURAL
from cohortq.errors import EstimationError
from cohortq.kernels.nested import blipped_down
from cohortq.models.regression import Fit
from cohortq.results.vocabulary import Key

_GRID = 41
_RARE = 0.1  # the highest risk within a period that counts as rare


class SncftmOptions(NestedOptions):
    blip: Literal["declining", "constant"] = "declining"
    always: float = 1.0
    reference: Literal["natural", "never", "always"] = "natural"
    times: Times | None = None


class Sncftm(Nested):
    Options = SncftmOptions

    def __init__(self, options: SncftmOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.options = options
        name = options.exposure.name
        strategies = json.dumps({"never": {name: 0}, "always": {name: options.always}})
        periods = self.periods(cohort)
        rows = self.sampler.sample(periods).followed
        # Under staggered entry its time is not the generator's, so its risks have no truth.
        if np.ptp(periods.intervals[0][rows[np.diff(periods.person[rows], prepend=-1) > 0]]) == 0:
            self.estimand = Estimand((options.event,), options.reference, strategies)

    def prepare(self, cohort: Cohort) -> "SncftmEstimator":
        return SncftmEstimator(self, self.periods(cohort))


class SncftmEstimator(Estimator):
    def __init__(self, method: Sncftm, cohort: Cohort) -> None:
        self._options = method.options
        self._method = method
        self._histories = histories = Histories(method, cohort, whole_periods=True)
        self._regression = histories.regression()
        self._declining = method.options.blip == "declining"
        self._ends = histories.span.astype(np.int64)
        self._period = np.arange(len(histories.rows)) - histories.starts[histories.owner]
        self._cases = np.flatnonzero(histories.case)
        self._case_rows = np.flatnonzero(histories.case[histories.owner])
        self._starts = np.append(0, np.diff(histories.starts)[self._cases].cumsum())
        self._exposure = histories.exposure[self._case_rows]
        self._periods = int(self._ends.max())
        self._staggered = np.ptp(histories.entry) > 0
        self._origin = 0.0 if self._staggered else float(histories.entry[0])
        self._times = reported_periods(method.options.times, self._origin, self._periods)
        self._rows = CurveRows(self._origin + 1)
        low, high = method.options.psi_range or self._usual_range()
        self._grid = np.linspace(low, high, _GRID)
        self.work = 40.0 * len(histories.rows) + 150.0 * len(self._exposure) * self._periods

    def _usual_range(self) -> tuple[float, float]:
        """A constant blip compounds over a whole history. Far out, the equation hangs on one or two people."""
        if self._declining:
            return -3 / self._histories.unit, 3 / self._histories.unit
        totals = np.add.reduceat(np.abs(self._exposure), self._starts[:-1])
        return -3 / max(totals.max(), self._histories.unit), 3 / self._histories.unit

    def _blipped(self, psi: float, residual: Floats, first: Floats) -> float:
        return blipped_down(
            psi, self._exposure, self._starts, self._ends[self._cases], self._declining, residual, first
        )

    @cached_property
    def _full(self) -> Fit:
        return self._regression.fit(np.ones(len(self._histories.modelled)))

    def _equation(self, counts: Floats | None) -> tuple[Callable[[float], float], Floats]:
        """The estimating function, and each row's weight from entry up to it."""
        histories = self._histories
        count = np.ones(len(histories.rows)) if counts is None else counts[histories.person]
        fit = self._full if counts is None else self._regression.fit(count[histories.modelled], self._full)
        residual = np.zeros(len(count))
        residual[histories.modelled] = histories.exposure[histories.modelled] - self._regression.mean(fit)
        so_far, onward = histories.weights(counts)
        if not np.abs(residual * count).max() > 1e-7 * histories.unit:
            raise EstimationError(
                "the exposure never varies, given its model, so it has no effect to estimate."
            )
        terms = (residual * onward * count)[self._case_rows]
        return partial(self._blipped, residual=terms, first=np.empty((0, 0))), so_far * count

    @cached_property
    def _full_equation(self) -> tuple[Callable[[float], float], Floats, Floats]:
        """With its values on the grid."""
        equation, weight = self._equation(None)
        return equation, weight, np.array(list(map(equation, self._grid)))

    def _report(self, psi: float, risks: Mapping[str, Floats]) -> Estimates:
        event = self._options.event
        by_strategy = {name: {event: risk} for name, risk in risks.items()}
        curves = contrasts(by_strategy, self._options.reference, DIFFERENCE_AND_RATIO)
        keys, values = self._rows.laid_out(at_periods(curves, self._times))
        of_effect = (Key("psi", outcome=event), Key("hr", outcome=event))
        return Estimates(of_effect + keys, np.concatenate([[psi, np.exp(psi)], values]))

    def _risks(self, psi: float, weight: Floats) -> dict[str, Floats]:
        """Weighted means among those uncensored to each time, who include the dead with follow-up to spare."""
        last = self._histories.starts[1:][self._cases] - 1
        periods = self._periods
        unexposed = np.zeros((len(self._cases), periods))
        self._blipped(psi, np.zeros(len(self._exposure)), unexposed)
        dead = weight[last] @ (unexposed > 0)
        alive = weight.copy()
        alive[last] = 0.0
        everybody = dead + np.bincount(self._period, alive, periods)
        everybody[everybody == 0] = np.nan
        never = weight[last] @ unexposed / everybody
        always = np.append(0.0, never)
        ratio = np.exp(psi * self._options.always)
        for m in range(periods):
            blip = 1 + (ratio - 1) / np.arange(1, periods - m + 1) if self._declining else ratio
            always[m + 1 :] = always[m] + blip * (always[m + 1 :] - always[m])
        return {NATURAL: dead / everybody, "never": never, "always": always[1:]}

    def estimate(self, stream: Stream) -> Estimates:
        equation, weight, values = self._full_equation
        psi = only_root(equation, self._grid, values, name_them=stream.replicate == 0)
        risks = {
            name: np.where((risk >= 0) & (risk <= 1), risk, np.nan)
            for name, risk in self._risks(psi, weight).items()
        }
        return self._histories.weighting.with_diagnostics(self._report(psi, risks), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        """A psi or a risk that is out of range is not left out: it counts at its end of the interval."""
        equation, weight = self._equation(counts)
        psi = root_of_resample(equation, self._grid, self._full_equation[2])
        risks = self._risks(float(np.clip(psi, self._grid[0], self._grid[-1])), weight)
        return self._report(psi, {name: np.clip(risk, 0, 1) for name, risk in risks.items()})

    def _beyond_the_data(self) -> Iterator[Note]:
        support = Support.of(self._histories.exposure)
        for strategy, value in (("never", 0.0), ("always", self._options.always)):
            if support.lacks(np.array([value])).any():
                yield support.warning(strategy, self._options.exposure.name, 1.0)

    def explain(self, stream: Stream) -> Explanation:
        histories = self._histories
        explanation = histories.explain(self._regression, self._full, np.ones(len(histories.modelled)))
        explanation.notes.extend(self._beyond_the_data())
        at_risk = np.bincount(self._period).astype(float)
        events = np.bincount(np.diff(histories.starts)[self._cases] - 1, minlength=len(at_risk)).astype(float)
        if (worst := share(events, at_risk)[at_risk >= min(50, at_risk[0])].max()) > _RARE:
            explanation.notes.append(
                warning(
                    f"the event is not rare within a period (up to {worst:.0%}), as this model "
                    "assumes. Use shorter periods."
                )
            )
        if self._staggered:
            explanation.notes.append(
                information("people enter at different times, so `time` here is the time since entry.")
            )
        return explanation
