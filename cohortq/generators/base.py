"""What a generator must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.language.scope import Scope
from cohortq.methods.gformula.estimator import GFormulaEstimator
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Data, Section, Simulation


class Truth(NamedTuple):
    value: float
    mcse: float = 0.0


class Source(NamedTuple):
    """The user's own cohort, for a generator that imitates it."""

    cohort: Cohort
    id: str | None
    gformula: Callable[[str], GFormulaEstimator]  # an analysis of the spec, fitted to it


class Generator(ABC):
    """One scenario of a data-generating process."""

    Parameters: ClassVar[type[Section]]
    keys: Collection[str] = ()  # those of the optional keys of [simulation] that it takes
    needs_data = False
    shape: Mapping[str, str]  # the keys of [data] that describe what `generate` makes

    @classmethod
    def parameters(cls, simulation: Simulation) -> type[Section]:
        return cls.Parameters

    @abstractmethod
    def __init__(self, parameters: Any, simulation: Simulation, source: Source | None = None) -> None: ...

    def describe(self, data: Data) -> Data:
        """The spec's [data], as it applies to a generated data set."""
        return data.model_copy(update=self.shape)

    def scope(self, columns: Collection[str]) -> Scope:
        """A new scope for these columns, which says which of them are text, and which are unmeasured."""
        return Scope(dict.fromkeys(columns))

    def check(self, random: np.random.Generator) -> None:  # noqa: B027
        """Raise what making a data set would not show to be wrong, such as a mistake in a strategy."""

    @abstractmethod
    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        """One data set, in order of `id` (1, 2, ... with none skipped) and of time."""

    @abstractmethod
    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        """Under the keys of the results that they score; an empty outcome stands for any.

        `n` is the size of any simulation that this takes.
        """
