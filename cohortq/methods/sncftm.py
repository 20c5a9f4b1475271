"""The structural nested cumulative failure time model: exposure in period m multiplies the risk by j by a blip.

H(k, j) is the outcome by j with the blips of periods k and later divided out. Time runs from each person's entry.
With `modifiers` V, psi is a vector, and there is an equation for each residual times V.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Literal

import numpy as np

from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation
from cohortq.analysis.contrasts import DIFFERENCE_AND_RATIO, contrasts, share
from cohortq.analysis.curve_rows import CurveRows, at_periods
from cohortq.analysis.gestimation.histories import Histories
from cohortq.analysis.gestimation.nested import Nested, NestedOptions
from cohortq.analysis.gestimation.vector_roots import VectorSearch
from cohortq.analysis.roots import only_root, root_of_resample
from cohortq.analysis.strategies.support import Support
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import reported_periods
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import NATURAL
from cohortq.errors import EstimationError
from cohortq.kernels.nested import blipped_down
from cohortq.models.regression import Fit
from cohortq.results.vocabulary import Key

_GRID = 41
_NOTHING = np.empty((0, 0))
_RARE = 0.1  # the highest risk within a period that counts as rare


class SncftmOptions(NestedOptions):
    blip: Literal["declining", "constant"] = "declining"


class Sncftm(Nested):
    Options = SncftmOptions
    ratios = ("hr", "risk_ratio")

    def __init__(self, options: SncftmOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.options = options
        self.estimand = self.estimand_of_risks(cohort)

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
        self._v = histories.blip.v[:, self._case_rows]
        self._times = reported_periods(method.options.times, histories.origin, self._periods)
        self._rows = CurveRows(histories.origin + 1)
        low, high = method.options.psi_range or self._usual_range()
        self._grid = np.linspace(low, high, _GRID)
        self._search = VectorSearch(histories.blip, self._grid, histories.unit)
        self.work = (
            40.0 * len(histories.rows) + 150.0 * len(self._exposure) * self._periods * len(self._v) ** 2
        )

    def _usual_range(self) -> tuple[float, float]:
        """A constant blip compounds over a whole history. Far out, the equation hangs on one or two people."""
        if self._declining:
            return -3 / self._histories.unit, 3 / self._histories.unit
        totals = np.add.reduceat(np.abs(self._exposure), self._starts[:-1])
        return -3 / max(totals.max(), self._histories.unit), 3 / self._histories.unit

    def _blipped(self, effect: Floats, residual: Floats, first: Floats = _NOTHING) -> float:
        return blipped_down(effect, self._starts, self._ends[self._cases], self._declining, residual, first)

    def _effect(self, psi: Floats) -> Floats:
        """On each row of a case."""
        return psi @ self._v * self._exposure

    def _equation(self, residual: Floats, psi: float) -> float:
        return self._blipped(psi * self._exposure, residual)

    def _equations(self, residual: Floats, psi: Floats) -> Floats:
        effect = self._effect(psi)
        return np.array([self._blipped(effect, residual * column) for column in self._v])

    @cached_property
    def _full(self) -> Fit:
        return self._regression.fit(self._histories.sampling[self._histories.modelled])

    def _residuals(self, counts: Floats | None) -> tuple[Floats, Floats]:
        """The weighted residual of exposure on each row of a case, and each row's weight from entry up to it."""
        histories = self._histories
        count = histories.weight_of_rows(counts)
        fit = self._full if counts is None else self._regression.fit(count[histories.modelled], self._full)
        residual = np.zeros(len(count))
        residual[histories.modelled] = histories.exposure[histories.modelled] - self._regression.mean(fit)
        so_far, onward = histories.weights(counts)
        if not np.abs(residual * count).max() > 1e-7 * histories.unit:
            raise EstimationError(
                "the exposure never varies, given its model, so it has no effect to estimate."
            )
        return (residual * onward * count)[self._case_rows], so_far * count

    @cached_property
    def _full_residuals(self) -> tuple[Floats, Floats]:
        return self._residuals(None)

    @cached_property
    def _full_on_grid(self) -> Floats:
        return np.array([self._equation(self._full_residuals[0], psi) for psi in self._grid])

    @cached_property
    def _full_vector(self) -> Floats:
        return self._search.only_root(partial(self._equations, self._full_residuals[0]))

    def _report(self, psi: Floats, risks: Mapping[str, Floats]) -> Estimates:
        event = self._options.event
        blip = self._histories.blip
        by_strategy = {name: {event: risk} for name, risk in risks.items()}
        curves = contrasts(by_strategy, self._options.reference, DIFFERENCE_AND_RATIO)
        keys, values = self._rows.laid_out(at_periods(curves, self._times))
        of_effect = tuple(Key(name, "", event, term) for name in ("psi", "hr") for term in blip.terms)
        written = blip.as_written @ psi
        return Estimates(of_effect + keys, np.concatenate([written, np.exp(written), values]))

    def _risks(self, psi: Floats, weight: Floats) -> dict[str, Floats]:
        """Weighted means among those uncensored to each time, who include the dead with follow-up to spare."""
        last = self._histories.starts[1:][self._cases] - 1
        unexposed = np.zeros((len(self._cases), self._periods))
        self._blipped(self._effect(psi), np.zeros(len(self._exposure)), unexposed)
        dead = weight[last] @ (unexposed > 0)
        alive = weight.copy()
        alive[last] = 0.0
        everybody = dead + np.bincount(self._period, alive, self._periods)
        everybody[everybody == 0] = np.nan
        risks = {NATURAL: dead / everybody, "never": weight[last] @ unexposed / everybody}
        ratio = np.exp(psi @ self._v[:, self._starts[:-1]] * self._options.always)  # of each case
        if not self._histories.blip.is_modified:
            risks["always"] = self._blipped_up(
                risks["never"][np.newaxis], np.exp(psi * self._options.always)
            )[0]
        elif self._method.modifiers_are_fixed:
            followed = np.arange(self._periods) < self._ends[self._cases][:, np.newaxis]
            risks["always"] = weight[last] @ (self._blipped_up(unexposed, ratio) * followed) / everybody
        return risks

    def _blipped_up(self, unexposed: Floats, ratio: Floats) -> Floats:
        """(curves, periods): with the blip of every period put on, where exposure has each curve's `ratio`."""
        ratio = ratio[:, np.newaxis]
        risk = np.column_stack([np.zeros(len(unexposed)), unexposed])
        for m in range(self._periods):
            blip = 1 + (ratio - 1) / np.arange(1, self._periods - m + 1) if self._declining else ratio
            risk[:, m + 1 :] = risk[:, [m]] + blip * (risk[:, m + 1 :] - risk[:, [m]])
        return risk[:, 1:]

    def estimate(self, stream: Stream) -> Estimates:
        residual, weight = self._full_residuals
        if self._histories.blip.is_modified:
            psi = self._full_vector
        else:
            equation = partial(self._equation, residual)
            psi = np.array(
                [only_root(equation, self._grid, self._full_on_grid, name_them=stream.replicate == 0)]
            )
        risks = {
            name: np.where((risk >= 0) & (risk <= 1), risk, np.nan)
            for name, risk in self._risks(psi, weight).items()
        }
        return self._histories.weighting.with_diagnostics(self._report(psi, risks), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        """A single psi or a risk that is out of range is not left out: it counts at its end of the interval."""
        residual, weight = self._residuals(counts)
        if self._histories.blip.is_modified:
            psi = within_range = self._search.root_near(partial(self._equations, residual), self._full_vector)
        else:
            psi = np.array(
                [root_of_resample(partial(self._equation, residual), self._grid, self._full_on_grid)]
            )
            within_range = psi.clip(self._grid[0], self._grid[-1])
        risks = self._risks(within_range, weight)
        return self._report(psi, {name: np.clip(risk, 0, 1) for name, risk in risks.items()})

    def _beyond_the_data(self) -> Iterator[Note]:
        support = Support.of(self._histories.exposure)
        for strategy, value in (("never", 0.0), ("always", self._options.always)):
            if support.lacks(np.array([value])).any():
                yield support.warning(strategy, self._options.exposure.name, 1.0)

    def explain(self, stream: Stream) -> Explanation:
        histories = self._histories
        explanation = histories.explain(self._regression, self._full, histories.sampling[histories.modelled])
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
        if np.ptp(histories.entry):
            explanation.notes.append(
                information("people enter at different times, so `time` here is the time since entry.")
            )
        return explanation
