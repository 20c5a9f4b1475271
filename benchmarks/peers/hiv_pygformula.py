"""studies/hiv.toml in pygformula 1.1.3: python hiv_pygformula.py DATA RESAMPLES. Prints the risks."""

import contextlib
import sys

import matplotlib
import numpy as np
import pandas as pd

matplotlib.use = lambda *_, **__: None  # pygformula asks for a window system as it is imported

from pygformula import ParametricGformula  # noqa: E402
from pygformula.interventions import static  # noqa: E402

FIXED = "sex + age0 + yrshiv + C(origin) + cd4_0 + rna_0 + month + I(month**2)"
RNA, CD4 = "rna + I(rna**2)", "cd4 + I(cd4**2)"
PAST = "lag1_rna + I(lag1_rna**2) + lag1_cd4 + I(lag1_cd4**2) + lag1_aids + lag1_art"

data = pd.read_csv(sys.argv[1]).drop(columns="lost", errors="ignore")
with contextlib.redirect_stdout(sys.stderr):
    model = ParametricGformula(
        obs_data=data,
        id="id",
        time_name="month",
        time_points=60,
        covnames=["rna", "cd4", "aids", "art"],
        covtypes=["normal", "normal", "absorbing", "absorbing"],
        covmodels=[
            f"rna ~ {FIXED} + {PAST}",
            f"cd4 ~ {FIXED} + {PAST} + {RNA}",
            f"aids ~ {FIXED} + {RNA} + {CD4} + lag1_art",
            f"art ~ {FIXED} + {RNA} + {CD4} + aids",
        ],
        basecovs=["sex", "age0", "yrshiv", "origin", "cd4_0", "rna_0"],
        outcome_name="death",
        outcome_type="survival",
        ymodel=f"death ~ {FIXED} + {RNA} + {CD4} + aids + art",
        int_descript=["never", "always"],
        Intervention1_art=[static, np.zeros(60)],
        Intervention2_art=[static, np.ones(60)],
        n_simul=5000,
        nsamples=int(sys.argv[2]),
    )
    model.fit()
table = model.summary_dict["gformula_results"].groupby("Intervention").last()
print(*(f"{name} {risk:.4f}" for name, risk in table.filter(like="g-form").iloc[:, 0].items()))
