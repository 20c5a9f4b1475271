"""The structural nested accelerated failure time model: the unexposed lifetime is H = integral of exp(psi * A).

H is not known for those alive at the end of follow-up K. So it gives way to Delta = min(H, K * least), where
`least` is the least that exp(psi * A) can be: artificial censoring. Delta is known for everybody.
"""

import math
from functools import cached_property, partial

import numpy as np

from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.gestimation.exposure_test import ExposureTest
from cohortq.analysis.gestimation.histories import Histories
from cohortq.analysis.gestimation.nested import Nested, NestedOptions
from cohortq.analysis.gestimation.roots import only_root, refine, root_of_resample
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import coarse_event_times
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, counted, located
from cohortq.kernels.nested import unexposed_times
from cohortq.language.tree import Name
from cohortq.models.regression import Fit
from cohortq.models.weibull import WeibullModel
from cohortq.results.intervals import critical_value
from cohortq.results.vocabulary import Key

_GRID = 121
_WIDEST = 3.0  # of the default range of psi, for a typical exposure


class SnaftmOptions(NestedOptions):
    event_time: str | None = None


class Snaftm(Nested):
    Options = SnaftmOptions
    estimand = Estimand(method="snaftm")

    def __init__(self, options: SnaftmOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.event_time = options.event_time or cohort.layout.exit
        if self.event_time is not None:
            with located("event_time"):
                cohort.scope.require_number(self.event_time)

    def doubts(self) -> list[Note]:
        return super().doubts() + (self.known_weights() if self.nested.weights else [])

    def prepare(self, cohort: Cohort) -> "SnaftmEstimator":
        return SnaftmEstimator(self, self.periods(cohort))


class SnaftmEstimator(Estimator):
    def __init__(self, method: Snaftm, cohort: Cohort) -> None:
        self._method = method
        self._histories = (histories := Histories(method, cohort))
        self._cases = np.flatnonzero(histories.case)
        self._span = histories.span
        of_a_case = histories.case[histories.owner]
        self._exposure = histories.exposure[of_a_case]
        self._length = np.ones(np.count_nonzero(of_a_case))
        self._starts = np.append(0, np.diff(histories.starts)[self._cases].cumsum())
        time = np.minimum(histories.exit, histories.end)[self._cases]
        if method.event_time is not None:
            rows = histories.rows[histories.starts[1:][self._cases] - 1]
            given = cohort.known(Name(method.event_time), rows, method.event_time, "or remove `event_time`")
            outside = (given <= histories.exit[self._cases] - 1 - 1e-9) | (given > time + 1e-9)
            cohort.refuse(
                rows[outside],
                f"event_time: '{method.event_time}' is outside its period",
                "Use the scale of the time.",
            )
            time = given
        self._length[self._starts[1:] - 1] = np.maximum(time - histories.exit[self._cases] + 1, 1e-9)
        self._events_at_entry = np.count_nonzero(time <= histories.entry[self._cases])
        self._extremes = histories.exposure.min(), histories.exposure.max()

        self._owner = histories.owner[histories.modelled]
        self._regression = histories.regression()
        low, high = method.nested.psi_range or (-_WIDEST / histories.unit, _WIDEST / histories.unit)
        self._grid = np.linspace(low, high, _GRID)
        self._keys = tuple(
            Key(name, outcome=method.nested.event) for name in ("psi", "time_ratio", "shape", "hr")
        )
        self.work = 400.0 * len(histories.rows)

    def _bound(self, psi: float) -> Floats:
        return self._span * math.exp(min(psi * value for value in self._extremes))

    def _shortfall(self, psi: float) -> Floats:
        """Delta less its bound, for each case. The bound is a multiple of K, which the model already has."""
        times = unexposed_times(psi, self._exposure, self._length, self._starts)
        bound = self._bound(psi)[self._cases]
        return np.where(times < bound * (1 - 1e-12), times - bound, 0.0)

    def _test(self, counts: Floats | None, near: Fit | None) -> tuple[ExposureTest, Fit, Floats, Floats]:
        """The test, the model behind it, that model's weights, and each person's."""
        histories = self._histories
        onward = histories.weights(counts)[1] * (1.0 if counts is None else counts[histories.person])
        weight = onward[histories.modelled]
        y = histories.exposure[histories.modelled]
        if not weight.any() or np.ptp(y[weight > 0]) == 0:
            raise EstimationError("the exposure never varies where it is modelled.")
        fit = self._regression.fit(weight, near)
        test = ExposureTest(histories.x, y, self._owner, weight, self._regression, fit, self._cases)
        if np.abs(y - self._regression.mean(fit))[weight > 0].max() < 1e-7 * histories.unit:
            raise EstimationError(
                "the exposure model predicts exposure perfectly, so it has no effect to estimate."
            )
        return test, fit, weight, onward[histories.starts[:-1]]

    def _score(self, test: ExposureTest, weight: Floats, psi: float) -> float:
        shortfall = self._shortfall(psi)
        return test.score(shortfall) if shortfall @ weight[self._cases] else math.nan

    @cached_property
    def _full_scores(self) -> Floats:
        test, _, _, weight = self._full
        return np.array([self._score(test, weight, psi) for psi in self._grid])

    def _values(self, psi: float, weight: Floats) -> Floats:
        """psi, the time ratio, the shape of a Weibull fitted to Delta, and the hazard ratio."""
        if math.isinf(psi):
            return np.array([psi, np.exp(-psi), math.nan, np.exp(psi)])
        delta = self._bound(psi)
        event = np.zeros(len(self._span))
        times = unexposed_times(psi, self._exposure, self._length, self._starts)
        event[self._cases] = times <= delta[self._cases] * (1 + 1e-12)
        delta[self._cases] = np.minimum(times, delta[self._cases])
        nothing = np.zeros(len(delta))
        fit = WeibullModel(np.empty((0, len(delta))), nothing, delta, event, nothing.astype(np.int64)).fit(
            weight
        )
        shape = fit.shapes[0] if fit.maximum.ordinary else math.nan
        return np.array([psi, np.exp(-psi), shape, np.exp(shape * psi)])

    @cached_property
    def _full(self) -> tuple[ExposureTest, Fit, Floats, Floats]:
        return self._test(None, None)

    @cached_property
    def _curve(self) -> Floats:
        return np.array(
            [self._full[0].score_statistic(self._shortfall(psi), self._clustered) for psi in self._grid]
        )

    @property
    def _clustered(self) -> bool:
        """A linear model's own variance is too small where the exposure's spread differs between people."""
        return bool(self._method.nested.weights) or self._method.family == "normal"

    def _limit(self, psi: float, side: int) -> float:
        """The furthest psi on one side that the Wald test does not reject. The score test says where to look."""
        z = critical_value(self._method.context.level)
        test = self._full[0]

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

    def _point(self, name_them: bool) -> tuple[Floats, float, float]:
        test, _, _, weight = self._full
        psi = only_root(
            partial(self._score, test, weight), self._grid, self._full_scores, name_them=name_them
        )
        return self._values(psi, weight), self._limit(psi, -1), self._limit(psi, 1)

    def _removed(self, psi: float) -> int:
        times = unexposed_times(psi, self._exposure, self._length, self._starts)
        return int(np.count_nonzero(times > self._bound(psi)[self._cases] * (1 + 1e-12)))

    def estimate(self, stream: Stream) -> Estimates:
        event = self._method.nested.event
        cohort = stream.replicate == 0
        curve = {
            Key("test_statistic", "", event, f"psi={psi + 0:.6g}"): z
            for psi, z in zip(self._grid.round(12), self._curve, strict=True)
            if cohort and z == z
        }
        try:
            values, low, high = self._point(name_them=cohort)
        except EstimationError as error:  # the test curve shows what went wrong
            return Estimates(self._keys, np.full(4, np.nan), failure=str(error)).adding(curve)
        lower = np.array([low, np.exp(-high), np.nan, np.exp(values[2] * low)])
        upper = np.array([high, np.exp(-low), np.nan, np.exp(values[2] * high)])
        removed = {Key("artificially_censored", outcome=event): float(self._removed(values[0]))}
        estimates = Estimates(self._keys, values, interval=(lower, upper)).adding(removed | curve)
        return self._histories.weighting.with_diagnostics(estimates, stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        test, _, _, weight = self._test(counts, self._full[1])
        psi = root_of_resample(partial(self._score, test, weight), self._grid, self._full_scores)
        return Estimates(self._keys, self._values(psi, weight))

    def explain(self, stream: Stream) -> Explanation:
        explanation = self._histories.explain(self._regression, *self._full[1:3])
        if self._method.event_time is None:
            explanation.notes.extend(
                coarse_event_times(np.diff(self._starts).astype(float), "Give `event_time`.")
            )
        if self._events_at_entry:
            explanation.notes.append(
                warning(
                    f"{counted(self._events_at_entry, 'event')} at time 0, where a Weibull has none. "
                    "That distorts `shape` and `hr`. Give such events a short time, such as half a day."
                )
            )
        try:
            values, low, high = self._point(name_them=True)
        except EstimationError:
            return explanation
        inside = self._curve[(low < self._grid) & (self._grid < high)]
        if math.isinf(low) or math.isinf(high):
            explanation.notes.append(
                warning(
                    "the test-based interval is open-ended: on one side or both, no psi is rejected to the last."
                )
            )
        elif (np.abs(inside) > 1.1 * critical_value(self._method.context.level)).any():
            explanation.notes.append(
                warning(
                    "the values of psi that the test accepts are not one interval. The one given spans them all."
                )
            )
        if (removed := self._removed(values[0])) > len(self._cases) / 2:
            explanation.notes.append(
                warning(f"artificial censoring removes {removed:,} of {counted(len(self._cases), 'event')}.")
            )
        return explanation
