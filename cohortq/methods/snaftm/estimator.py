"""What the analysis of one data set does, whether psi is one number or several."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.contrasts import DIFFERENCE_AND_RATIO, contrasts
from cohortq.analysis.gestimation.exposure_test import ExposureTest
from cohortq.analysis.gestimation.histories import Histories
from cohortq.analysis.gestimation.nested import Nested
from cohortq.analysis.strategies.support import Support
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import coarse_event_times
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import NATURAL
from cohortq.errors import EstimationError, InputError, counted, shown
from cohortq.methods.snaftm.lifetimes import Lifetimes, kaplan_meier, weibull_shape
from cohortq.models.regression import Fit
from cohortq.results.vocabulary import Key

_GRID = 121
_WIDEST = 3.0  # of the default range of psi, for a typical exposure
_BEYOND = "a risk is asked for at a time that artificial censoring hides."


class Trial(NamedTuple):
    """The exposure model on the full data or on a resample, ready to test any psi."""

    test: ExposureTest
    fit: Fit
    row_weight: Floats  # of the exposure model's rows
    weight: Floats  # of each person


class SnaftmEstimator(Estimator):
    def __init__(self, method: Nested, cohort: Cohort, event_time: str | None) -> None:
        self._method = method
        self._has_event_time = event_time is not None
        self._histories = histories = Histories(method, cohort)
        self._lifetimes = Lifetimes(histories, cohort, event_time, fixed_modifiers=method.modifiers_are_fixed)
        self._regression = histories.regression()
        low, high = method.nested.psi_range or (-_WIDEST / histories.unit, _WIDEST / histories.unit)
        self._grid = np.linspace(low, high, _GRID)
        self._times = self._times_since_entry()
        # A linear model's own variance is too small where the exposure's spread differs between people.
        self._clustered = (
            bool(method.nested.weights) or method.family == "normal" or cohort.layout.needs_sandwich
        )
        self.work = 400.0 * len(histories.rows)

    def _times_since_entry(self) -> Floats:
        origin = self._histories.origin
        longest = self._histories.span.max()
        times = np.unique(self._method.nested.times or []) - origin
        if len(outside := times[(times <= 0) | (times > longest)]):
            raise InputError(
                f"times: {shown(outside[0] + origin)} is outside follow-up, "
                f"{shown(origin)} to {shown(origin + longest)}."
            )
        return times

    def _trial(self, counts: Floats | None, near: Fit | None) -> Trial:
        histories = self._histories
        onward = histories.weights(counts)[1] * histories.weight_of_rows(counts)
        weight = onward[histories.modelled]
        y = histories.exposure[histories.modelled]
        if not weight.any() or np.ptp(y[weight > 0]) == 0:
            raise EstimationError("the exposure never varies where it is modelled.")
        fit = self._regression.fit(weight, near)
        owner = histories.owner[histories.modelled]
        cases = self._lifetimes.cases
        test = ExposureTest(histories.x, y, owner, weight, self._regression, fit, cases, histories.cluster)
        if np.abs(y - self._regression.mean(fit))[weight > 0].max() < 1e-7 * histories.unit:
            raise EstimationError(
                "the exposure model predicts exposure perfectly, so it has no effect to estimate."
            )
        return Trial(test, fit, weight, onward[histories.starts[:-1]])

    @cached_property
    def _full(self) -> Trial:
        return self._trial(None, None)

    @cached_property
    def _effect_keys(self) -> tuple[Key, ...]:
        event = self._method.nested.event
        terms = self._histories.blip.terms
        by_quantity = {"psi": terms, "time_ratio": terms, "shape": [""], "hr": terms}
        return tuple(
            Key(name, "", event, term) for name, of_quantity in by_quantity.items() for term in of_quantity
        )

    def _effects(self, psi: Floats, weight: Floats) -> Floats:
        """psi, the time ratios, the shape of a Weibull fitted to Delta, and the hazard ratios."""
        written = self._histories.blip.as_written @ psi
        if np.isinf(psi).any():
            return np.concatenate([written, np.exp(-written), [math.nan], np.exp(written)])
        shape = weibull_shape(self._lifetimes.under(psi, 0.0), weight)
        return np.concatenate([written, np.exp(-written), [shape], np.exp(shape * written)])

    def _risks(self, psi: Floats, weight: Floats) -> dict[Key, float]:
        """Of a psi beyond its range, they are those at that end."""
        options = self._method.nested
        if not len(self._times):
            return {}
        psi = psi.clip(self._grid[0], self._grid[-1]) if np.isinf(psi).any() else psi
        lifetimes = {NATURAL: self._lifetimes.as_observed(), "never": self._lifetimes.under(psi, 0.0)}
        if self._method.modifiers_are_fixed:
            lifetimes["always"] = self._lifetimes.under(psi, options.always)
        risks = {
            name: {options.event: kaplan_meier(each, weight, self._times)} for name, each in lifetimes.items()
        }
        ends = (self._times + self._histories.origin).tolist()
        return {
            key._replace(time=end): value
            for key, curve in contrasts(risks, options.reference, DIFFERENCE_AND_RATIO).items()
            for end, value in zip(ends, curve.tolist(), strict=True)
        }

    def _resampled(self, psi: Floats, weight: Floats) -> Estimates:
        risks = self._risks(psi, weight)
        is_hidden = any(key.quantity == "risk" and math.isnan(risk) for key, risk in risks.items())
        return Estimates(
            self._effect_keys, self._effects(psi, weight), failure=_BEYOND if is_hidden else None
        ).adding(risks)

    def _completed(
        self, effects: Estimates, psi: Floats, stream: Stream, curve: dict[Key, float]
    ) -> Estimates:
        """The full data's effects, with the risks and the diagnostics."""
        hidden = {
            Key("artificially_censored", outcome=self._method.nested.event): float(
                self._lifetimes.hidden(psi)
            )
        }
        estimates = effects.adding(self._risks(psi, self._full.weight) | hidden | curve)
        return self._histories.weighting.with_diagnostics(estimates, stream)

    @abstractmethod
    def _root(self) -> Floats:
        """psi, on the full data."""

    def _doubts_of_interval(self) -> Iterator[Note]:
        yield from ()

    def explain(self, stream: Stream) -> Explanation:
        lifetimes = self._lifetimes
        notes, table, _ = self._histories.explain(self._regression, self._full.fit, self._full.row_weight)
        if not self._has_event_time:
            notes += coarse_event_times(lifetimes.periods_lived.astype(float), "Give `event_time`.")
        if lifetimes.events_at_entry:
            notes.append(
                warning(
                    f"{counted(lifetimes.events_at_entry, 'event')} at time 0, where a Weibull has none. "
                    "That distorts `shape` and `hr`. Give such events a short time, such as half a day."
                )
            )
        try:
            psi = self._root()
        except EstimationError:
            return Explanation(notes, table)
        notes += self._doubts_of_interval()
        if (hidden := lifetimes.hidden(psi)) > len(lifetimes.cases) / 2:
            notes.append(
                warning(
                    f"artificial censoring removes {hidden:,} of {counted(len(lifetimes.cases), 'event')}."
                )
            )
        return Explanation([*notes, *(self._doubts_of_risks(psi) if len(self._times) else ())], table)

    def _doubts_of_risks(self, psi: Floats) -> Iterator[Note]:
        options = self._method.nested
        support = Support.of(self._histories.exposure)
        exposures = (
            {"never": 0.0, "always": options.always} if self._method.modifiers_are_fixed else {"never": 0.0}
        )
        for strategy, exposure in exposures.items():
            if support.lacks(np.array([exposure])).any():
                yield support.warning(strategy, options.exposure.name, 1.0)
            if (known := self._lifetimes.under(psi, exposure).time.max()) < self._times[-1]:
                yield warning(
                    f"under '{strategy}', artificial censoring hides all that comes after "
                    f"{known + self._histories.origin:.4g}. Choose `times` well before that."
                )
        if np.ptp(self._histories.entry):
            yield information("people enter at different times, so `time` here is the time since entry.")
