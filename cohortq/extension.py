"""Methods and generators from other packages. This module is public: see docs/extending.md."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cohortq.common.arrays import Floats

__all__ = ["Generator", "Method", "Result"]


class Result(NamedTuple):
    """One row of the result table, or a generator's truth for it."""

    quantity: str
    estimate: float
    se: float | None = None
    strategy: str = ""
    outcome: str = ""
    term: str = ""
    time: float | None = None


class Method(ABC):
    """Register a subclass under the entry point group `cohortq.methods`."""

    @abstractmethod
    def __init__(self, options: Mapping[str, Any]) -> None:
        """`options` are the analysis's own keys. Raise cohortq.InputError for a mistake in them."""

    @property
    @abstractmethod
    def columns(self) -> Iterable[str]:
        """The columns of numbers that it needs. Each may be an expression."""

    @abstractmethod
    def estimate(
        self, data: Mapping[str, Floats], counts: Floats, random: np.random.Generator
    ) -> Iterable[Result]:
        """`data` has those columns, on the rows at risk, and `counts` says how many times to take each row.

        Raise cohortq.EstimationError where these data give no estimate.
        """


class Generator(ABC):
    """Register a subclass under the entry point group `cohortq.generators`."""

    shape: Mapping[str, str] = {}  # `time`, or `exit` and perhaps `entry`, as in [data]

    @abstractmethod
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        """Those of one scenario. Raise cohortq.InputError for a mistake in them."""

    @abstractmethod
    def generate(self, random: np.random.Generator) -> Mapping[str, Any]:
        """Columns of numbers, with `id` among them, in order of id and time. Draw from `random` alone."""

    def truths(self, n: int, random: np.random.Generator) -> Iterable[Result]:
        """`n` is `truth_n`. A truth's `se` is its Monte Carlo error."""
        return ()
