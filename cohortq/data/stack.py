"""Many small generated data sets as one cohort, so that the steps of an analysis are taken once for all."""

from collections.abc import Mapping, Sequence

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.kernels.stacks import kinds_of_people


class Stack(Cohort):
    """Within a data set, people who are alike are kept once, with their number in `copies`."""

    def __init__(self, layout: Layout, data: Sequence[Mapping[str, Floats]]) -> None:
        names = [*(name for name in data[0] if name != "id"), "id"]
        compared = len(names) - ("id" not in layout.scope.used)
        tables, lengths, copies = zip(
            *(kinds_of_people(np.array([own[name] for name in names], float), compared) for own in data),
            strict=True,
        )
        self._firsts = np.cumsum([0, *map(len, copies)])
        person = np.repeat(np.arange(self._firsts[-1]), np.concatenate(lengths))
        super().__init__(layout, person, dict(zip(names, np.hstack(tables), strict=True)).__getitem__, str)
        self.sets, self.copies = len(data), np.concatenate(copies)

    def bounds(self, rows: Ints) -> Ints:
        """Where each data set begins among `rows`, and the end."""
        return np.searchsorted(rows, self.starts[self._firsts])

    def data_set(self, rows: Ints) -> Ints:
        return np.repeat(np.arange(self.sets), np.diff(self.bounds(rows)))
