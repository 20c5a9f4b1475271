"""Random streams that depend only on the seed, the scenario, the replicate and a name."""

import hashlib
import json
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISeedSequence

_quoted = lru_cache(json.dumps)


class _Digest(ISeedSequence):
    """A SHA-256 digest is as well mixed as a seed can be, and NumPy's own mixing costs ten times as much."""

    def __init__(self, text: str) -> None:
        self._words = np.frombuffer(hashlib.sha256(text.encode()).digest(), "<u8")

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Any:
        return self._words[:n_words].astype(dtype)


class Stream(NamedTuple):
    seed: int
    scenario: str
    replicate: int
    name: str

    def generator(self) -> np.random.Generator:
        seed: Any = _Digest(self._text())
        return np.random.Generator(np.random.PCG64(seed))

    def key(self) -> int:
        """For the counter-based numbers of the Monte Carlo loop."""
        return int(_Digest(self._text()).generate_state(1)[0])

    def _text(self) -> str:
        """As JSON."""
        return f"[{self.seed}, {_quoted(self.scenario)}, {self.replicate}, {_quoted(self.name)}]"
