"""Older people after a disaster, of the same shape as the cohort of Shiba and others. All numbers are made up.

Housing damage raises the risk of death over 72 months, of withdrawal, and of depression at a survey after that.
Unmeasured frailty raises all three too, so the survivors of damage are the hardier people.
"""

import math
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.generators.base import Source, Truth
from cohortq.generators.declared import BuiltIn, Size
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Simulation

_DECLARATION = """
periods = 1
baseline = [
  { name = "years", uniform = [65, 90], unmeasured = true },
  { name = "age", value = "floor(10 * years) / 10" },
  { name = "female", bernoulli = 0.55 },
  { name = "poor", bernoulli = 0.3 },
  { name = "frail", bernoulli = 0.35, unmeasured = true },
  { name = "damage", categorical.none = 1, categorical.partial = "exp(-0.6 + 0.4 * poor + 0.02 * (age - 75))", categorical.destroyed = "exp(-1.5 + 0.8 * poor + 0.04 * (age - 75))" },
  { name = "harm", value = "0.5 * (damage == 'partial') + (damage == 'destroyed')", unmeasured = true },
  { name = "lifetime", exponential = "exp(-6.3 + 0.09 * (age - 75) - 0.5 * female + 0.3 * poor + damage_death * harm + frailty * frail)", unmeasured = true },
  { name = "months", value = "min(floor(lifetime) + 1, 72)" },
  { name = "died", value = "lifetime < 72" },
  { name = "withdrew", bernoulli = "(1 - died) * expit(-2 + 0.04 * (age - 75) + 0.4 * poor + 0.6 * harm + frailty * frail)" },
  { name = "depressed", bernoulli = "min(1, exp(-2.6 + 0.25 * female + 0.3 * poor + damage_depression * harm + frailty * frail))" },
]
"""  # noqa: E501


class DisasterParameters(Size):
    n: int = Field(default=5000, ge=2, le=50_000_000)
    # Log ratios for a destroyed home, of which partial damage has half; and for frailty.
    damage_death: float = 0.7
    damage_depression: float = Field(default=0.6, le=1)
    frailty: float = Field(default=1.0, le=1)


class Disaster(BuiltIn):
    Parameters = DisasterParameters
    keys = ()

    def __init__(
        self, parameters: DisasterParameters, simulation: Simulation, source: Source | None = None
    ) -> None:
        super().__init__(parameters, simulation)
        self.shape = {"id": "id", "exit": "months"}
        self._effect = parameters.damage_depression

    def equations(self) -> Mapping[str, Any]:
        return tomllib.loads(_DECLARATION)

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        columns = super().generate(random)
        columns["depressed"][columns["died"] + columns["withdrew"] > 0] = np.nan
        return {
            name: columns[name]
            for name in ("id", "age", "female", "poor", "damage", "months", "died", "withdrew", "depressed")
        }

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        """Against no damage. The ratio is the same for every kind of person, so also for those who always survive."""
        logs = {"damage[partial]": self._effect / 2, "damage[destroyed]": self._effect}
        return {
            Key(quantity, outcome="depressed", term=term): Truth(scale(value))
            for quantity, scale in (("log_rr", float), ("rr", math.exp))
            for term, value in logs.items()
        }
