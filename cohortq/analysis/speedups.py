"""What a method may offer beyond its contract, to be faster. Its numbers are the same without."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats, Ints
from cohortq.data.pooled import PooledCohorts
from cohortq.results.vocabulary import Key


class PooledEstimates(NamedTuple):
    """The estimates of some data sets of a pool, which gave the same keys and did not fail."""

    sets: Ints  # in order
    keys: tuple[Key, ...]
    estimate: Floats  # (sets, keys)
    se: Floats

    def adding(self, keys: Sequence[Key], more: Floats) -> "list[PooledEstimates]":
        """With further numbers that have no standard error: (all data sets, keys), NaN where one lacks a key."""
        more = more[self.sets]
        blocks = []
        present = ~np.isnan(more)
        changes = np.flatnonzero((present[1:] != present[:-1]).any(axis=1)) + 1
        for low, high in pairwise([0, *changes.tolist(), len(more)] if len(more) else []):
            known = more[low:high, present[low]]
            all_keys = (*self.keys, *compress(keys, present[low]))
            estimate = np.hstack([self.estimate[low:high], known])
            se = np.hstack([self.se[low:high], np.full_like(known, np.nan)])
            blocks.append(PooledEstimates(self.sets[low:high], all_keys, estimate, se))
        return blocks


@runtime_checkable
class EstimatesMany(Protocol):
    """A method that can analyse many small generated data sets in one go."""

    can_pool: bool  # with the options that it was given

    def estimate_each(self, pool: PooledCohorts) -> list[PooledEstimates]:
        """What `estimate` gives on each data set, up to rounding. One that is left out is analysed alone.

        It may raise for a fault in any one of them. They are then tried in smaller groups.
        """


@runtime_checkable
class EstimatesInParts(Protocol):
    """An estimator whose full-data estimate is slow enough for workers to share."""

    parts: int  # each is worth a chunk. 0 if these data are too small for that

    def part(self, number: int, stream: Stream) -> Floats: ...

    def take_parts(self, parts: list[Floats], stream: Stream) -> None:
        """Spare `estimate` the work of them."""


@runtime_checkable
class ReadsRowsAhead(Protocol):
    """An estimator that needs the cohort's rows for only some of its work."""

    def read_rows_ahead(self) -> None:
        """Do that work now, and keep what comes of it. Workers that share the estimator then never load those rows."""
