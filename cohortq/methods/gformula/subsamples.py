"""The point estimate's pseudo-people in independent parts, whose spread gives the Monte Carlo error."""

from itertools import pairwise

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels.machine import PseudoPeople

_REPEATS = 16
PARTS = _REPEATS + 1  # the first takes the copies that are left over, and may be the largest


class Subsamples:
    def __init__(self, pseudo_people: PseudoPeople) -> None:
        copies = pseudo_people.copies[:, 1:]
        size = np.maximum(copies // _REPEATS, 1)
        edges = [*(k * size for k in range(_REPEATS + 1)), np.maximum(copies, _REPEATS * size)]
        *equal, rest = (np.hstack(pair) for pair in pairwise(edges))
        self.people_of_parts = [pseudo_people._replace(copies=of_part) for of_part in (rest, *equal)]
        # Where there are fewer copies than parts, the further parts serve the error alone.
        self._shares = np.array(
            [np.diff(np.minimum(of_part.copies, copies)) / copies for of_part in self.people_of_parts]
        )
        self._shrink = np.sqrt(size / copies)

    def joined(self, parts: Floats) -> list[Floats]:
        """From (parts, tallies, cells, periods): the whole, then tallies that vary as new wholes would."""
        shares = self._shares[:, np.newaxis]
        mean = parts[1:].mean(axis=0)
        return [
            np.where(shares > 0, shares * parts, 0.0).sum(axis=0),
            *(mean + self._shrink * (parts[1:] - mean)),
        ]
