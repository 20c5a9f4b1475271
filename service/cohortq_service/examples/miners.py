"""A made-up cohort of miners, with their jobs and the population's rates of lung cancer.

A miner's rate is the population's, times 0.9, times 1 + 0.005 for each working level month (WLM) of radon that he
had five or more calendar years earlier.
"""

from functools import cache
from itertools import product
from typing import Any

import numpy as np

MINERS = 6000
_EXCESS_PER_WLM = 0.005
_HEALTHY_HIRE = 0.9
_FIRST_YEAR = 1950
_END = 2010
_LAG = 5
_OLDEST = 90


def _population_rate(age: Any, year: Any) -> Any:
    """Per 100,000 person-years, constant within five years of age and of the calendar."""
    of_age = 150 * ((age // 5 * 5 + 2.5) / 60) ** 5
    return np.round(of_age * (1 + 0.008 * (year // 5 * 5 - 1980)), 2)


def _as_dates(years: Any) -> Any:
    whole = np.floor(years).astype(int)
    new_year = (whole - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    return new_year + np.floor((years - whole) * 365).astype(int)


@cache
def _cohort() -> tuple[Any, Any]:
    import pandas as pd

    random = np.random.default_rng(1)
    hired = random.uniform(_FIRST_YEAR, 1980, MINERS)
    born = hired - random.uniform(20, 40, MINERS)
    left = hired + 0.5 + np.minimum(random.exponential(7, MINERS), 25)
    underground = random.random(MINERS) < 0.7
    radon = np.round(underground * random.lognormal(3.2 - 0.05 * (hired - _FIRST_YEAR), 0.7), 1)

    months = hired[:, np.newaxis] + np.arange(12 * (_END - _FIRST_YEAR)) / 12
    worked = np.minimum(np.floor(months) + 1 - _LAG, left[:, np.newaxis]) - hired[:, np.newaxis]
    dose = radon[:, np.newaxis] * worked.clip(min=0)
    rate = _population_rate(months - born[:, np.newaxis], months) / 100_000
    cumulative_hazard = np.cumsum(_HEALTHY_HIRE * rate * (1 + _EXCESS_PER_WLM * dose) / 12, axis=1)
    lung_cancer = hired + ((cumulative_hazard < random.exponential(size=(MINERS, 1))).sum(axis=1) + 0.5) / 12
    other_death = np.maximum(born + 92 - random.gamma(2, 8, MINERS), hired + 0.1)
    exit = np.minimum.reduce([lung_cancer, other_death, born + _OLDEST - 0.1, np.full(MINERS, _END)])

    ids = np.arange(1, MINERS + 1)
    dates = {"born": _as_dates(born), "hired": _as_dates(hired), "exit": _as_dates(exit)}
    people = pd.DataFrame({"id": ids, **dates, "lung_cancer": (exit == lung_cancer).astype(int)})
    spells = {"start": dates["hired"], "end": _as_dates(np.minimum(left, exit)), "radon": radon}
    return people, pd.DataFrame({"id": ids, **spells})


def _csv(frame: Any) -> bytes:
    return frame.to_csv(index=False, lineterminator="\n").encode()


def people() -> bytes:
    return _csv(_cohort()[0])


def jobs() -> bytes:
    return _csv(_cohort()[1])


def population_rates() -> bytes:
    import pandas as pd

    table = pd.DataFrame(product(range(15, _OLDEST, 5), range(_FIRST_YEAR, _END, 5)), columns=["age", "year"])
    return _csv(table.assign(lung_cancer=_population_rate(table.age, table.year)))
