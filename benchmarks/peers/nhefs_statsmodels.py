"""The nhefs example in statsmodels and lifelines: python nhefs_statsmodels.py DATA RESAMPLES.

Prints the full-data estimates.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter

CONFOUNDERS = """sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)
  + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)""".replace("\n", "")
MONTHS = 120


def by_month(people, months):
    rows = people.loc[people.index.repeat(months)]
    return rows.assign(t=rows.groupby(level=0).cumcount())


def analyse(people):
    rows = by_month(people, people.months)
    rows["event"] = rows.death * (rows.t == rows.months - 1)
    hazard = smf.logit(f"event ~ qsmk * (t + I(t**2)) + smkintensity82_71 + {CONFOUNDERS}", rows).fit(disp=0)
    future, found = by_month(people, MONTHS), {}
    for name, changed in (
        ("natural", future),
        ("smoke", future.assign(qsmk=0)),
        ("quit", future.assign(qsmk=1)),
    ):
        survival = (1 - hazard.predict(changed).to_numpy().reshape(-1, MONTHS)).cumprod(axis=1)
        found[name] = 1 - survival.mean(axis=0)[-1]
    chance, share = smf.logit(f"qsmk ~ {CONFOUNDERS}", people).fit(disp=0).predict(), people.qsmk.mean()
    weight = np.where(people.qsmk == 1, share / chance, (1 - share) / (1 - chance))
    for name, own in (("crude", 1.0), ("weighted", weight)):
        table = people[["months", "death", "qsmk"]].assign(weight=own)
        found[name] = CoxPHFitter().fit(table, "months", "death", weights_col="weight").hazard_ratios_["qsmk"]
    return found


data = pd.read_csv(sys.argv[1])
data["months"] = np.where(data.death == 1, (data.yrdth - 83) * 12 + data.modth, MONTHS).astype(int)
data = data[[name for name in data if name in f"{CONFOUNDERS} qsmk smkintensity82_71 death months"]]
print(*(f"{name} {value:.4f}" for name, value in analyse(data).items()))
random = np.random.default_rng(1)
for _ in range(int(sys.argv[2])):
    analyse(data.sample(frac=1, replace=True, random_state=random, ignore_index=True))
