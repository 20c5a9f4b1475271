"""Workers whose unmeasured frailty makes them ill, takes them off work and shortens their lives.

Exposure uses up the unexposed lifetime exp(psi) times as fast, so the accelerated failure time model holds.
"""

import math
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.generators.base import Source, Truth
from cohortq.generators.declared import BuiltIn, Size
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Simulation

_DECLARATION = """
periods = 20
while = "t < end"
baseline = [
  { name = "lifetime", exponential = 0.02, unmeasured = true },
  { name = "frail", value = "lifetime < 20", unmeasured = true },
  { name = "closing", uniform = [10, 21], unmeasured = true },
  { name = "end", value = "floor(closing)" },
]
censoring = [{ name = "lost", hazard = "loss * expit(-4 + sick + 0.3 * exposed)" }]
outcomes = [{ name = "died", hazard = "death_time <= t + 1" }]

[[variables]]
name = "sick"
bernoulli = "expit(-2 + 2 * frail + lag(exposed))"

[[variables]]
name = "at_work"
bernoulli = "where(t == 0, 1, lag(at_work) * expit(3 - 1.5 * frail - 0.7 * lag(exposed)))"

[[variables]]
name = "exposed"
bernoulli = "at_work * expit(-0.5 + 1.5 * lag(exposed) - 0.8 * sick)"

[[variables]]
name = "death_time"
value = "t + (lifetime - cum(exp(psi * exposed), lag=1)) / exp(psi * exposed)"
"""


class HealthyWorkerParameters(Size):
    psi: float = 0.5
    loss: bool = False


class HealthyWorker(BuiltIn):
    Parameters = HealthyWorkerParameters

    def __init__(
        self, parameters: HealthyWorkerParameters, simulation: Simulation, source: Source | None = None
    ) -> None:
        super().__init__(parameters, simulation)
        self._psi = parameters.psi

    def equations(self) -> Mapping[str, Any]:
        return tomllib.loads(_DECLARATION)

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        columns = super().generate(random)
        died = np.nan_to_num(columns["died"])
        order = ("id", "t", "end", "sick", "at_work", "exposed", "lost")
        return {name: columns[name] for name in order} | {
            "died": died,
            "death_time": np.where(died, columns["death_time"], np.nan),
        }

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        if estimand.method != "snaftm":
            return super().truths(n, random, estimand)
        # The unexposed lifetime is exponential: a Weibull of shape 1.
        exact = {
            "psi": self._psi,
            "time_ratio": math.exp(-self._psi),
            "shape": 1.0,
            "hr": math.exp(self._psi),
        }
        return {Key(quantity, outcome="died"): Truth(value) for quantity, value in exact.items()}
