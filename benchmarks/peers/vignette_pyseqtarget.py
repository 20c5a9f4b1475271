"""TrialEmulation's example in pySEQTarget: python vignette_pyseqtarget.py FILE RESAMPLES

It fits the model of intention to treat alone. cohortq's resample also gives the risks.
pySEQTarget needs each person's periods to begin at 0, so its `trial` differs, and its estimate with it.
"""

import sys

import polars as pl
from pySEQTarget import SEQopts, SEQuential

rows = pl.read_csv(sys.argv[1]).rename({"period": "time"})  # it has a `period` of its own
resamples = int(sys.argv[2])
fixed = "C(catvarA_bas) + C(catvarB_bas) + nvarA_bas + nvarB_bas + nvarC_bas"
options = SEQopts(
    covariates=f"treatment_bas + trial + trial_sq + followup + followup_sq + {fixed}",
    bootstrap_nboot=resamples,
    bootstrap_sample=1.0,
    seed=1,
)
trials = SEQuential(
    rows.with_columns(pl.col("time") - pl.col("time").min().over("id")),
    id_col="id",
    time_col="time",
    eligible_col="eligible",
    treatment_col="treatment",
    outcome_col="outcome",
    time_varying_cols=["catvarA", "catvarB", "nvarA", "nvarB", "nvarC"],
    fixed_cols=[],
    method="ITT",
    parameters=options,
)
trials.expand()
if resamples:
    trials.bootstrap()
trials.fit()
print(trials.outcome_model[0]["outcome"].params.filter(like="treatment").round(4).to_dict())
