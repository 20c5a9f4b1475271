"""What a method must provide. `speedups` has what it may provide besides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import model_validator

from cohortq.analysis.estimand import Estimand
from cohortq.analysis.streams import Stream
from cohortq.analysis.weights.entries import WeightOptions
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.results.vocabulary import Coefficient, ColumnLists, Key
from cohortq.spec.schema import DESIGN_KEYS, Section


class MethodOptions(Section):
    method: str
    where: str | None = None
    terms: dict[str, str] = {}  # in place of those of [terms]
    e_value: Literal[True, False, "rare", "common"] = (
        False  # the summary computes it, from the final interval
    )
    like: None = None  # resolved on loading; here so that a misspelling of it is recognised

    @model_validator(mode="before")
    @classmethod
    def _design_is_the_studys(cls, given: Any) -> Any:
        for key in DESIGN_KEYS if isinstance(given, dict) else ():
            if key in given:
                raise ValueError(f"unknown key '{key}'. It belongs in [data], and holds for every analysis.")
        return given


@dataclass(slots=True)
class Estimates:
    keys: tuple[Key, ...]
    estimate: Floats
    se: Floats | None = None  # on the scale of the estimate; the interval is made from it
    failure: str | None = None  # why some estimates are missing, if that is a failure of the analysis
    interval: tuple[Floats, Floats] | None = None  # where these are not missing, they take its place
    freedom: float = math.inf  # the degrees of freedom of a regression, for pooling imputed copies

    def adding(self, more: Mapping[Key, float]) -> "Estimates":
        """With further numbers that have no standard error."""
        estimate = np.concatenate([self.estimate, list(more.values())])
        none = np.full(len(more), np.nan)
        se = None if self.se is None else np.concatenate([self.se, none])
        interval = self.interval and (np.append(self.interval[0], none), np.append(self.interval[1], none))
        return Estimates(self.keys + tuple(more), estimate, se, self.failure, interval, self.freedom)

    def joined(self, other: "Estimates") -> "Estimates":
        """These, and then the other's."""
        estimate, se, lower, upper = np.hstack([self._layers(), other._layers()])
        return Estimates(self.keys + other.keys, estimate, se, self.failure or other.failure, (lower, upper))

    def _layers(self) -> Floats:
        none = np.full(len(self.keys), np.nan)
        return np.array(
            [self.estimate, none if self.se is None else self.se, *(self.interval or (none, none))]
        )


class Explanation(NamedTuple):
    notes: list[Note]
    coefficients: list[Coefficient]
    simulated: ColumnLists | None = None  # a sample of simulated person-periods


class Estimator(ABC):
    """An analysis of one data set, with its design matrices built. Raises EstimationError for no estimate."""

    work: float  # the rough cost of a replicate in multiplications, which sets the size of a chunk

    @abstractmethod
    def estimate(self, stream: Stream) -> Estimates:
        """On the full data."""

    @abstractmethod
    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        """With each person taken `counts[person]` times. Must equal `estimate` on so many copies of them."""

    @abstractmethod
    def explain(self, stream: Stream) -> Explanation:
        """Warnings and fitted coefficients of the full data. Called once a study, so it may be slow."""


@dataclass(frozen=True)
class Context:
    """What an analysis takes from the rest of its study."""

    terms: Mapping[str, str]  # named parts of formulas
    level: float  # of intervals
    resampled: bool  # the study has a bootstrap
    simulated: bool  # its data sets are generated


class Method(ABC):
    """An analysis, compiled: its formulas parsed, and its levels and knots fixed on `cohort`."""

    Options: ClassVar[type[MethodOptions]]
    estimand = Estimand()
    # Which of `sampling_weight`, `cluster` and `split` it allows for. A study that has another refuses it.
    honours: ClassVar[Collection[str]] = ()
    ratios: Collection[str] = ()  # the quantities of its results that are ratios between exposures

    def __init__(self, options: Any, cohort: Cohort, context: Context) -> None:
        self._cohort = cohort
        self.context = context

    @abstractmethod
    def prepare(self, cohort: Cohort) -> Estimator:
        """Check a data set and build its design matrices."""

    def doubts(self) -> list[Note]:
        """What looks like a slip in the spec, as far as that shows without fitting anything."""
        return []

    def known_weights(self, weights: Sequence[WeightOptions]) -> list[Note]:
        """For a method whose own intervals ignore that its weights were fitted."""
        if given := [entry.column for entry in weights if entry.column]:
            return [
                information(f"the intervals take the weights as known: no resample can refit '{given[0]}'.")
            ]
        if self.context.resampled or not weights:
            return []
        return [
            information(
                "the intervals take the weights as known, which tends to widen them. A bootstrap does not."
            )
        ]

    @cached_property
    def reference(self) -> Estimator:
        """Prepared for the data that the method was compiled on."""
        return self.prepare(self._cohort)
