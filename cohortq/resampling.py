"""The cluster bootstrap. People are resampled, never rows, and a resample is a vector of counts."""

import numpy as np

from cohortq.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify


class Resampler:
    def __init__(self, cohort: Cohort, strata: list[str]) -> None:
        for name in strata:
            cohort.scope.labels(name)
        rows = cohort.at_risk
        person, stratum = cohort.person[rows], stratify(cohort, strata, rows)
        same = np.diff(person, prepend=-1) == 0
        moved = rows[same & (np.diff(stratum, prepend=0) != 0)]
        cohort.refuse(
            moved, "a person's stratum changes", "Use columns that are fixed, such as first(x) derived."
        )
        person, stratum = person[~same], stratum[~same]
        order, sizes = stratum.argsort(kind="stable"), np.bincount(stratum)
        self._everybody, self._people = cohort.people, person[order]
        # Each place in a stratum is filled by a draw from that stratum.
        self._size, self._offset = sizes[stratum[order]], (sizes.cumsum() - sizes)[stratum[order]]

    def counts(self, random: np.random.Generator) -> Floats:
        drawn = self._offset + (random.random(len(self._people)) * self._size).astype(np.int64)
        return np.bincount(self._people[drawn], minlength=self._everybody).astype(float)
