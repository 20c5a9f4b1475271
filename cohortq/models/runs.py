"""Weighted counts by period, without reading every person-period."""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.groups import add_over_runs


class Runs:
    """Rows, each with the `owner` of its weight and one of `places`. An owner's successive places are one run."""

    def __init__(self, owner: Ints, place: Ints, places: int) -> None:
        is_first = np.ones(len(owner), dtype=bool)
        is_first[1:] = (owner[1:] != owner[:-1]) | (place[1:] != place[:-1] + 1)
        firsts = np.flatnonzero(is_first)
        self._runs = (owner[firsts], place[firsts], np.diff(firsts, append=len(owner)))
        self._places = places

    def total(self, weight: Floats) -> Floats:
        """In each place. `weight` is each owner's."""
        add_over_runs(weight, *self._runs, out := np.zeros(self._places))
        return out
