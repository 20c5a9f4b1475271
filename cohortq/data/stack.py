"""Many small generated data sets as one cohort, so that the steps of an analysis are taken once for all."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.kernels.kinds import kinds_of_people


class Kinds(NamedTuple):
    """A data set in which people who are alike are kept once."""

    table: Floats  # (columns, rows)
    lengths: Ints  # each kind's rows
    copies: Floats  # and people

    @classmethod
    def of(cls, data: Mapping[str, Floats], names: Sequence[str]) -> "Kinds":
        table = np.array([data[name] for name in names], float)
        return cls(*kinds_of_people(table, np.ascontiguousarray(data["id"], float)))


class Stack(Cohort):
    def __init__(self, layout: Layout, names: Sequence[str], data: Sequence[Kinds]) -> None:
        tables, lengths, copies = zip(*data, strict=True)
        self._firsts = np.cumsum([0, *map(len, copies)])
        table, person = np.concatenate(tables, axis=1), np.arange(self._firsts[-1])
        if table.shape[1] > len(person):
            person = person.repeat(np.concatenate(lengths))
        super().__init__(layout, person, dict(zip(names, table, strict=True)).__getitem__, str)
        self.sets, self.copies = len(data), np.concatenate(copies)

    def bounds(self, rows: Ints) -> Ints:
        """Where each data set begins among `rows`, and the end."""
        return np.searchsorted(rows, self.starts[self._firsts])

    def data_set(self, rows: Ints) -> Ints:
        return np.repeat(np.arange(self.sets), np.diff(self.bounds(rows)))
