"""What a generator must provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cohortq.arrays import Floats
from cohortq.results import Key
from cohortq.spec.schema import Section


class Truth(NamedTuple):
    value: float
    mcse: float = 0.0


class Generator(ABC):
    """One scenario of a data-generating process."""

    Parameters: ClassVar[type[Section]]
    shape: ClassVar[Mapping[str, str]]  # the keys of [data] that describe what `generate` makes

    @abstractmethod
    def __init__(self, parameters: Any) -> None: ...

    @abstractmethod
    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        """One data set, in order of `id` (1, 2, ... with none skipped) and of time."""

    @abstractmethod
    def truths(self, n: int, random: np.random.Generator) -> dict[Key, Truth]:
        """Under the keys of the results that they score. `n` is the size of any simulation that this takes."""
