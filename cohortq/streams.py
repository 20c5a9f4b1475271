"""Random streams that depend only on the seed, the scenario, the replicate and a name."""

import hashlib
import json
from typing import NamedTuple

import numpy as np


class Stream(NamedTuple):
    seed: int
    scenario: str
    replicate: int
    name: str

    def generator(self) -> np.random.Generator:
        digest = hashlib.sha256(json.dumps(self).encode()).digest()
        return np.random.Generator(np.random.PCG64(np.frombuffer(digest, "<u4").tolist()))
