"""Many small generated data sets as one cohort, so that the steps of an analysis are taken once for all."""

from collections.abc import Mapping, Sequence

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.kernels.kinds import kinds_of_people


def reduced(data: Mapping[str, Floats], names: Sequence[str]) -> Floats:
    """Those columns of a data set, for a `PooledCohorts`. People who are alike in them are kept once."""
    return kinds_of_people(np.array([*map(data.__getitem__, names), data["id"]], float))


class PooledCohorts(Cohort):
    def __init__(self, layout: Layout, names: Sequence[str], data: Sequence[Floats]) -> None:
        *columns, copies = np.concatenate(data, axis=1)
        firsts = copies > 0
        person = np.arange(len(copies)) if firsts.all() else firsts.cumsum() - 1
        super().__init__(layout, person, dict(zip(names, columns, strict=True)).__getitem__, str)
        self.sets = len(data)
        self.copies = copies if self.people == self.size else copies[firsts]
        self._bounds = np.cumsum([0, *(data_set.shape[1] for data_set in data)])

    def bounds(self, rows: Ints) -> Ints:
        """Where each data set begins among `rows`, and the end."""
        return np.searchsorted(rows, self._bounds)

    def data_set(self, rows: Ints) -> Ints:
        return np.repeat(np.arange(self.sets), np.diff(self.bounds(rows)))
