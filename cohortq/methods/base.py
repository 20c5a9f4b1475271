"""What a method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.stack import Stack
from cohortq.generators.base import Estimand
from cohortq.notes import Note, information
from cohortq.results import Coefficient, Key, Sheet
from cohortq.spec.schema import Section
from cohortq.streams import Stream


class MethodOptions(Section):
    method: str
    where: str | None = None
    terms: dict[str, str] = {}  # in place of those of [terms]
    like: None = None  # resolved on loading; here so that a misspelling of it is recognised


@dataclass(slots=True)
class Estimates:
    keys: tuple[Key, ...]
    estimate: Floats
    se: Floats | None = None  # on the scale of the estimate; the interval is made from it
    failure: str | None = None  # why some estimates are missing, if that is a failure of the analysis
    interval: tuple[Floats, Floats] | None = None  # where these are not missing, they take its place

    def adding(self, more: Mapping[Key, float]) -> "Estimates":
        """With further numbers that have no standard error."""
        estimate = np.concatenate([self.estimate, list(more.values())])
        none = np.full(len(more), np.nan)
        se = None if self.se is None else np.concatenate([self.se, none])
        interval = self.interval and (np.append(self.interval[0], none), np.append(self.interval[1], none))
        return Estimates(self.keys + tuple(more), estimate, se, self.failure, interval)


class Block(NamedTuple):
    """The estimates of some data sets of a stack, which gave the same keys and did not fail."""

    sets: Ints  # in order
    keys: tuple[Key, ...]
    estimate: Floats  # (sets, keys)
    se: Floats

    def adding(self, keys: Sequence[Key], more: Floats) -> "list[Block]":
        """With further numbers that have no standard error: (all data sets, keys), NaN where one lacks a key."""
        more, blocks = more[self.sets], []
        present = ~np.isnan(more)
        changes = np.flatnonzero((present[1:] != present[:-1]).any(axis=1)) + 1
        for low, high in pairwise([0, *changes.tolist(), len(more)] if len(more) else []):
            own, all_keys = more[low:high, present[low]], (*self.keys, *compress(keys, present[low]))
            estimate, se = (
                np.hstack([self.estimate[low:high], own]),
                np.hstack([self.se[low:high], np.full_like(own, np.nan)]),
            )
            blocks.append(Block(self.sets[low:high], all_keys, estimate, se))
        return blocks


class Explanation(NamedTuple):
    notes: list[Note]
    coefficients: list[Coefficient]
    simulated: Sheet | None = None  # a sample of simulated person-periods


class Estimator(ABC):
    """An analysis of one data set, with its design matrices built. Raises EstimationError for no estimate."""

    work: float  # the rough cost of a replicate in multiplications, which sets the size of a chunk
    parts = 0  # pieces of `estimate` that are worth a chunk each

    @abstractmethod
    def estimate(self, stream: Stream) -> Estimates:
        """On the full data."""

    @abstractmethod
    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        """With each person taken `counts[person]` times. Must equal `estimate` on so many copies of them."""

    @abstractmethod
    def explain(self, stream: Stream) -> Explanation:
        """Warnings and fitted coefficients of the full data. Called once a study, so it may be slow."""

    def part(self, number: int, stream: Stream) -> Floats:
        raise NotImplementedError

    def take_parts(self, parts: list[Floats], stream: Stream) -> None:
        """Spare `estimate` the work of them. Its numbers stay the same."""
        raise NotImplementedError


class Method(ABC):
    """An analysis, compiled: its formulas parsed, and its levels and knots fixed on `cohort`."""

    Options: ClassVar[type[MethodOptions]]
    estimand = Estimand()
    stacks = False  # whether it has `estimate_each`
    level = 0.95  # of its own intervals; the plan sets it
    resampled = False  # and this: whether the study has a bootstrap
    simulated = False  # whether its data sets are generated

    def __init__(self, options: Any, cohort: Cohort, terms: Mapping[str, str]) -> None:
        self._cohort = cohort

    @abstractmethod
    def prepare(self, cohort: Cohort) -> Estimator:
        """Check a data set and build its design matrices."""

    def doubts(self) -> list[Note]:
        """What looks like a slip in the spec, as far as that shows without fitting anything."""
        return []

    def known_weights(self) -> list[Note]:
        """For a method whose own intervals ignore that its weights were fitted."""
        if self.resampled:
            return []
        return [
            information(
                "the intervals take the weights as known, which tends to widen them. A bootstrap does not."
            )
        ]

    def estimate_each(self, stack: Stack) -> list[Block]:
        """What `estimate` gives on each data set, up to rounding. One that is in no block is left to `prepare`.

        It may raise for a fault in any one of them. They are then tried one by one.
        """
        raise NotImplementedError

    @cached_property
    def reference(self) -> Estimator:
        """Prepared for the data that the method was compiled on."""
        return self.prepare(self._cohort)
