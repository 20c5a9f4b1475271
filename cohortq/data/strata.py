"""Groups of rows that share the values of some columns."""

from collections.abc import Sequence

import numpy as np

from cohortq.arrays import Ints
from cohortq.data.cohort import Cohort
from cohortq.language.tree import Name


def stratify(cohort: Cohort, columns: Sequence[str], rows: Ints) -> Ints:
    """Each row's stratum: 0, 1, ... in the order of the columns' values."""
    stratum = np.zeros(len(rows), np.int64)
    for name in columns:
        values = cohort.known(Name(name), rows, name, "or leave those rows out with `where`")
        levels, codes = np.unique(values, return_inverse=True)
        stratum = np.unique(stratum * len(levels) + codes, return_inverse=True)[1]
    return stratum


def members(stratum: Ints) -> list[Ints]:
    """The positions of each stratum's rows, in order."""
    return np.split(stratum.argsort(kind="stable"), np.bincount(stratum).cumsum()[:-1])


def stratum_name(cohort: Cohort, columns: Sequence[str], row: int) -> str:
    return ",".join(f"{name}={cohort.scope.label(name, cohort[name][row])}" for name in columns)
