"""From curves over periods to the rows of the result table."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.results.vocabulary import Key


class ReportedCurve(NamedTuple):
    key: Key  # without its time
    periods: Ints  # counted from 0
    values: Floats  # at the ends of those


class CurveRows:
    """Every resample gives the same curves in the same order, so their keys are made once."""

    def __init__(self, first_end: float) -> None:
        """`first_end` is the time at which period 0 ends."""
        self._first_end = first_end
        self._keys: tuple[Key, ...] = ()

    def over_time(self, key: Key, periods: Ints) -> list[Key]:
        return [key._replace(time=time) for time in (periods + self._first_end).tolist()]

    def laid_out(self, curves: Iterable[ReportedCurve]) -> tuple[tuple[Key, ...], Floats]:
        curves = list(curves)
        if not self._keys:
            self._keys = tuple(key for curve in curves for key in self.over_time(curve.key, curve.periods))
        return self._keys, np.concatenate([curve.values for curve in curves])


def at_periods(curves: dict[Key, Floats], periods: Ints, term: str = "") -> list[ReportedCurve]:
    """`term` names the subgroup that the curves are of."""
    return [ReportedCurve(key._replace(term=term), periods, curve[periods]) for key, curve in curves.items()]
