"""The nhefs example as fast as statsmodels and lifelines allow: python nhefs_skilled.py DATA RESAMPLES.

Matrices are built once, a resample is a vector of counts, and each fit starts from the full data's.
Prints the full-data estimates.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter
from scipy.special import expit

CONFOUNDERS = """sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)
  + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)""".replace("\n", "")
MONTHS = 120

people = pd.read_csv(sys.argv[1])
people["months"] = np.where(people.death == 1, (people.yrdth - 83) * 12 + people.modth, MONTHS).astype(int)
quit = people.qsmk.to_numpy(float)
confounders = smf.logit(f"qsmk ~ {CONFOUNDERS}", people).exog
fixed = np.column_stack([confounders, people.smkintensity82_71])
of_month = np.arange(MONTHS)[:, np.newaxis] ** np.arange(3.0)
person = np.repeat(np.arange(len(people)), people.months)
month = np.concatenate([np.arange(months) for months in people.months])
rows = np.column_stack([fixed[person], of_month[month, 1:], quit[person, np.newaxis] * of_month[month]])
event = people.death.to_numpy()[person] * (month == people.months.to_numpy()[person] - 1)
starts = {}


def logistic(name, y, x, counts):
    drawn = counts > 0
    model = sm.GLM(y[drawn], x[drawn], sm.families.Binomial(), freq_weights=counts[drawn])
    options = (
        {"start_params": starts[name], "method": "newton", "max_start_irls": 0} if name in starts else {}
    )
    coefficients = model.fit(**options).params
    starts.setdefault(name, coefficients)
    return coefficients


def analyse(counts):
    of_person, of_time, of_quitting = np.split(logistic("hazard", event, rows, counts[person]), [-5, -3])
    drawn = counts > 0
    smoking = (fixed[drawn] @ of_person)[:, np.newaxis] + of_month[:, 1:] @ of_time
    found = {}
    survival = [expit(-odds).cumprod(axis=1) for odds in (smoking, smoking + of_month @ of_quitting)]
    survival.insert(0, np.where(quit[drawn, np.newaxis] == 1, survival[1], survival[0]))
    for name, curves in zip(("natural", "smoke", "quit"), survival, strict=True):
        found[name] = 1 - (counts[drawn] @ curves)[-1] / counts.sum()
    chance = expit(confounders @ logistic("exposure", quit, confounders, counts))
    share = counts @ quit / counts.sum()
    weight = np.where(quit == 1, share / chance, (1 - share) / (1 - chance))
    for name, weights in (("crude", counts), ("weighted", counts * weight)):
        table = people[["months", "death", "qsmk"]].assign(weight=weights)[drawn]
        fit = CoxPHFitter().fit(table, "months", "death", weights_col="weight", batch_mode=True)
        found[name] = fit.hazard_ratios_["qsmk"]
    return found


warnings.simplefilter("ignore")
print(*(f"{name} {value:.4f}" for name, value in analyse(np.ones(len(people))).items()))
random = np.random.default_rng(1)
for _ in range(int(sys.argv[2])):
    analyse(np.bincount(random.integers(len(people), size=len(people)), minlength=len(people)).astype(float))
