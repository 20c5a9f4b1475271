"""A pooled cohort of silica workers, of the same shape as the private one of Keil and others (2018).

All numbers are made up. Exposure causes silicosis and drives people out of work, silicosis does too, and those
out of work die sooner: the healthy worker survivor effect, with every confounder measured.
"""

import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import Field

from cohortq.generators.declared import BuiltIn, Size

_DECLARATION = """
periods = 90
time = "age"
start = "hired"
at_risk = "age >= entered"
while = "born + age < 2010"
baseline = [
  { name = "cohort", categorical = { gold = 8, granite = 12, pottery = 20, sand = 10, tungsten = 50 } },
  { name = "china", value = "cohort in ['pottery', 'tungsten']" },
  { name = "male", bernoulli = "where(china, 0.8, 0.95)" },
  { name = "birth", uniform = [1905, 1955], unmeasured = true },
  { name = "hire", uniform = [16, 36], unmeasured = true },
  { name = "wait", exponential = 0.25, unmeasured = true },
  { name = "born", value = "floor(birth)" },
  { name = "hired", value = "floor(hire)" },
  { name = "entered", value = "hired + min(floor(wait), 15)" },
]

[[variables]]
name = "at_work"
where = "lag(at_work, fill=1) == 1"
bernoulli = '''expit(3.2 + 0.8 * china - 0.003 * (age - 30)**2 - exposure_leaving * cum(silica, lag=1)
  - silicosis_leaving * lag(silicosis))'''

[[variables]]
name = "exposed"
unmeasured = true
where = "at_work == 1"
bernoulli = "expit(0.5 + 2 * (lag(silica) > 0) - 0.5 * china - lag(silicosis))"

[[variables]]
name = "silica"
where = "exposed == 1"
lognormal = ['''-2.6 + 0.9 * (cohort == 'tungsten') + 0.5 * (cohort == 'gold') - 0.5 * (cohort == 'sand')
  - 0.015 * (born + age - 1965) + 0.8 * log(1 + lag(silica))''', 0.7]

[[variables]]
name = "silicosis"
where = "lag(silicosis) == 0"
otherwise = 1
bernoulli = "expit(-7 + china + 1.3 * log(1 + cum(silica, lag=1)))"

[[outcomes]]
name = "lung_cancer"
hazard = '''expit(-7.3 + 0.09 * (age - 60) - 0.001 * (age - 60)**2 + 0.6 * male - 0.4 * china
  - work_health * lag(at_work, 2, fill=1) + 0.2 * silicosis
  + exposure_cancer * (window(silica, 2, 15) + cum(silica, lag=16)))'''

[[outcomes]]
name = "other_death"
hazard = '''expit(-4.5 + 0.08 * (age - 60) + 0.4 * male - 0.005 * (born + age - 1965)
  - work_health * lag(at_work, 2, fill=1) + 0.5 * silicosis
  + exposure_death * (window(silica, 2, 15) + 0.5 * cum(silica, lag=16)))'''
"""


class SilicaParameters(Size):
    n: int = Field(default=66_000, ge=2, le=50_000_000)
    # Changes in log odds, for each mg/m3-year or for being so.
    exposure_cancer: float = 0.05
    exposure_death: float = 0.02
    exposure_leaving: float = 0.06
    silicosis_leaving: float = 1.0
    work_health: float = 0.5


class Silica(BuiltIn):
    Parameters = SilicaParameters

    def equations(self) -> Mapping[str, Any]:
        return tomllib.loads(_DECLARATION)
