"""The point estimate's pseudo-people in independent parts, whose spread gives the Monte Carlo error."""

from itertools import pairwise

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.kernels.machine import Crowd

_REPEATS = 16
PARTS = _REPEATS + 1  # the first takes the copies that are left over, and may be the largest


class Division:
    def __init__(self, crowd: Crowd) -> None:
        copies = crowd.copies[:, 1:]
        size = np.maximum(copies // _REPEATS, 1)
        edges = [*(k * size for k in range(_REPEATS + 1)), np.maximum(copies, _REPEATS * size)]
        *equal, rest = (np.hstack(pair) for pair in pairwise(edges))
        self.crowds = [crowd._replace(copies=own) for own in (rest, *equal)]
        # Where there are fewer copies than parts, the further parts serve the error alone.
        self._shares = np.array([np.diff(np.minimum(own.copies, copies)) / copies for own in self.crowds])
        self._shrink = np.sqrt(size / copies)

    def joined(self, parts: Floats) -> list[Floats]:
        """From (parts, tallies, cells, periods): the whole, then tallies that vary as new wholes would."""
        shares, mean = self._shares[:, np.newaxis], parts[1:].mean(axis=0)
        return [
            np.where(shares > 0, shares * parts, 0.0).sum(axis=0),
            *(mean + self._shrink * (parts[1:] - mean)),
        ]
