"""Groups of rows that share the values of some columns."""

from collections.abc import Sequence

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.kernels.groups import in_group_order, small_whole_codes
from cohortq.language.tree import Name


def stratify(cohort: Cohort, columns: Sequence[str], rows: Ints) -> Ints:
    """Each row's stratum: 0, 1, ... in the order of the columns' values."""
    stratum = np.zeros(len(rows), np.int64)
    for k, name in enumerate(columns):
        codes = ranks(cohort.known(Name(name), rows, name, "or leave those rows out with `where`"))
        stratum = crossed(stratum, codes) if k else codes
    return stratum


def crossed(outer: Ints, inner: Ints) -> Ints:
    """The combinations of two sets of strata, as 0, 1, ... in the order of the first and then the second."""
    return ranks((outer * (inner.max() + 1) + inner).astype(float))


def ranks(values: Floats) -> Ints:
    """0, 1, ... for the distinct values, in their order."""
    return codes if len(codes := small_whole_codes(values)) else np.unique(values, return_inverse=True)[1]


def members(stratum: Ints) -> list[Ints]:
    """The positions of each stratum's rows, in order."""
    order, bounds = in_group_order(stratum)
    return np.split(order, bounds[1:-1])


def stratum_name(cohort: Cohort, columns: Sequence[str], row: int) -> str:
    return ",".join(f"{name}={cohort.scope.label(name, cohort[name][row])}" for name in columns)
