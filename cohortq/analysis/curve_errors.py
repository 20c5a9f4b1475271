"""Curves and their contrasts with standard errors, for a method that knows each person's influence on them.

Every array here is (curves, reported times, statistics), with the statistics of `Curve.statistics`.
"""

from collections.abc import Sequence

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.contrasts import ALL_CAUSES, risk_ratio
from cohortq.common.arrays import Floats
from cohortq.results.intervals import critical_value
from cohortq.results.vocabulary import Key

_OWN, _DIFFERENCE, _RATIO = range(3)


class CurveTable:
    def __init__(
        self,
        curves: Sequence[str],
        reference: str,
        causes: Sequence[str],
        ends: Sequence[float],
        first_area: int,
    ) -> None:
        """`ends` are the times reported. Areas are reported from `ends[first_area]` on."""
        self._reference = list(curves).index(reference)
        self._causes = len(causes)
        everyone = range(len(curves))
        compared = [curve for curve in everyone if curve != self._reference]
        risks = list(enumerate(causes))
        free_of = [(len(causes), ALL_CAUSES if causes[1:] else causes[0])]
        lost_to = list(enumerate(causes, len(causes) + 1)) if causes[1:] else []
        sections = [
            ("risk", _OWN, everyone, risks, 0),
            ("risk_difference", _DIFFERENCE, compared, risks, 0),
            ("risk_ratio", _RATIO, compared, risks, 0),
            ("rmst", _OWN, everyone, free_of, first_area),
            ("rmst_difference", _DIFFERENCE, compared, free_of, first_area),
            ("time_lost", _OWN, everyone, lost_to, first_area),
            ("time_lost_difference", _DIFFERENCE, compared, lost_to, first_area),
        ]
        places = {
            Key(quantity, curves[curve], outcome, "", ends[time]): (kind, curve, time, statistic)
            for quantity, kind, of_curves, statistics, first_time in sections
            for curve in of_curves
            for statistic, outcome in statistics
            for time in range(first_time, len(ends))
        }
        self.keys = tuple(places)
        self._places = tuple(np.array(list(places.values())).T)

    def _laid_out(self, of_curves: Floats, differences: Floats, ratios: Floats) -> Floats:
        return np.array([of_curves, differences, ratios])[self._places]

    def estimates(self, values: Floats) -> Floats:
        base = values[self._reference]
        return self._laid_out(values, values - base, risk_ratio(values, base))

    def with_errors(self, values: Floats, variances: Floats, covariances: Floats, level: float) -> Estimates:
        """`covariances` are with the reference. A statistic that no person moves, like a risk of 0, has no error."""
        base = values[self._reference]
        base_variance = variances[self._reference]
        ratios = risk_ratio(values, base)
        unmoved = variances <= 1e-20 * (1 + values**2)
        with np.errstate(all="ignore"):
            of_own = np.where(unmoved, np.nan, variances)
            of_difference = np.maximum(variances - 2 * covariances + base_variance, 0)
            of_difference[unmoved & unmoved[self._reference]] = np.nan
            of_ratio = (
                np.maximum(variances - 2 * ratios * covariances + ratios**2 * base_variance, 0) / base**2
            )
            of_ratio[(values == 0) | (unmoved & unmoved[self._reference])] = np.nan
            # A risk's interval is made on the scale log(-log(1 - risk)), so that it stays within 0 and 1.
            power = np.exp(critical_value(level) * np.sqrt(of_own) / ((values - 1) * np.log1p(-values)))
            lower = 1 - (1 - values) ** (1 / power)
            upper = 1 - (1 - values) ** power
        none = np.full(values.shape, np.nan)
        for limit in (lower, upper):
            limit[:, :, self._causes :] = np.nan
            limit[unmoved] = np.nan
        se = np.sqrt(self._laid_out(of_own, of_difference, of_ratio))
        interval = (self._laid_out(lower, none, none), self._laid_out(upper, none, none))
        return Estimates(self.keys, self.estimates(values), se, interval=interval)
