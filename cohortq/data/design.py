"""The columns that describe how a cohort was sampled: `sampling_weight` and `cluster`."""

from collections.abc import Iterator

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, located
from cohortq.language.tree import Name

_ENOUGH_CLUSTERS = 30


def check_design(cohort: Cohort) -> None:
    if (name := cohort.layout.sampling_weight) is not None:
        with located("data.sampling_weight"):
            weights = fixed_for_each_person(cohort, name, cohort.at_risk)
            mend = "Leave out those who were not sampled, with `where` in [data]."
            cohort.refuse(cohort.at_risk[weights <= 0], f"'{name}' is 0 or less", mend)
    if (name := cohort.layout.cluster) is not None:
        with located("data.cluster"):
            if not np.ptp(fixed_for_each_person(cohort, name, cohort.at_risk)):
                raise InputError(
                    f"everybody has the same '{name}', which leaves no standard error. Remove it."
                )


def fixed_for_each_person(cohort: Cohort, name: str, rows: Ints) -> Floats:
    """A column's values on some rows. None may be missing, or differ from the same person's others."""
    values = cohort.known(Name(name), rows, name, "or leave those rows out with `where` in [data]")
    changes = (np.diff(cohort.person[rows]) == 0) & (np.diff(values) != 0)
    mend = f"Name a column that is fixed for each person, such as first({name}) derived."
    cohort.refuse(rows[1:][changes], f"'{name}' changes within a person", mend)
    return values


def few_clusters(cohort: Cohort, rows: Ints) -> Iterator[Note]:
    """Among the rows of an analysis."""
    if cohort.layout.cluster is None:
        return
    clusters = int(cohort.units(rows).max()) + 1
    if clusters < _ENOUGH_CLUSTERS:
        yield warning(
            f"'{cohort.layout.cluster}' makes only {clusters} clusters here. With fewer than about {_ENOUGH_CLUSTERS}, "
            "the sandwich and the bootstrap both give intervals that are too narrow."
        )
