import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import EstimationError, InputError
from cohortq.study.preparation import generated_data, prepare_study
from support.studies import copies, noted, people, pick

FULL = "C(damage, ref='none') + age + female + poor"
ANALYSES = {
    "regression": {"method": "poisson", "outcome": "depressed", "model": FULL},
    "weighted": {
        "method": "poisson",
        "outcome": "depressed",
        "model": "C(damage, ref='none')",
        "weights": [
            {"exposure": "damage", "model": "age + female + poor"},
            *({"censoring": c, "model": FULL} for c in ("died", "withdrew")),
        ],
    },
    "sace": {
        "method": "sace",
        "outcome": "depressed",
        "model": FULL,
        "censoring": [{"name": c, "model": FULL} for c in ("died", "withdrew")],
    },
}


def run(frame, **options):
    return noted(frame, {"analyses": {"it": {"method": "poisson", "outcome": "y", **options}}})


def disaster(replicates, **parameters):
    return {
        "simulation": {"generator": "disaster", "replicates": replicates, "parameters": parameters},
        "analyses": ANALYSES,
    }


def test_a_risk_ratio_on_paper():
    """30 of 100 against 10 of 200: a ratio of 6, whose logarithm has variance 1/30 - 1/100 + 1/10 - 1/200."""
    frame = pd.DataFrame(
        {"a": np.repeat([1, 1, 0, 0], [30, 70, 10, 190]), "y": np.repeat([1, 0, 1, 0], [30, 70, 10, 190])}
    )
    results, _ = run(frame, model="a")
    assert_allclose(pick(results, "rr"), 6, rtol=1e-10)
    assert_allclose(pick(results, "log_rr", "se") ** 2, 1 / 30 - 1 / 100 + 1 / 10 - 1 / 200, rtol=1e-9)


def test_sace_on_paper():
    """Three cells and three coefficients. Half of cell x = 0 is censored, a quarter of x = 1, and half of x = 2,
    so Q is the same at x = 0 and 2, and the slope is half their log ratio of risks: log(0.4 / 0.1) / 2.
    """
    cells = [(0, 100, 100, 10), (1, 50, 150, 60), (2, 100, 100, 40)]
    rows = [
        (x, k < gone, np.nan if k < gone else k - gone < ill)
        for x, gone, stay, ill in cells
        for k in range(gone + stay)
    ]
    frame = pd.DataFrame(rows, columns=["x", "gone", "y"]).astype(float)
    results, _ = run(frame, method="sace", model="x", censoring=[{"name": "gone", "model": "C(x)"}])
    assert_allclose(pick(results, "rr"), 2, rtol=1e-8)


def test_with_no_unmeasured_cause_all_three_are_unbiased():
    results = noted(None, disaster(60, frailty=0))[0].query("quantity == 'log_rr'").dropna(subset="truth")
    assert len(results) == 6 and (results.bias.abs() < 3.5 * results.bias_mcse).all()
    assert (results.query("analysis != 'sace'").coverage > 0.87).all()


def test_with_one_sace_removes_most_of_the_bias_of_the_others():
    results = noted(None, disaster(25, n=60_000))[0]
    regression, weighted, sace = pick(results, "log_rr", "bias", term="damage[destroyed]")
    assert max(regression, weighted) < -0.06 and abs(sace) < 0.04


def test_a_resample_is_the_analysis_of_its_copies():
    frame = generated_data(disaster(1, n=1500), None, None, 1)
    counts, study = (
        np.random.default_rng(0).poisson(1, 1500).astype(float),
        {"data": {"id": "id"}, "analyses": ANALYSES},
    )
    copied = noted(copies(frame, counts), study)[0].query("quantity in ['log_rr', 'rr']")
    methods = prepare_study(study, data=frame).plan.methods.values()
    assert_allclose(
        np.concatenate([m.reference.resample(counts, None).estimate for m in methods]),
        copied.estimate,
        rtol=1e-7,
    )


def test_what_cannot_be_estimated():
    frame = people().assign(y=lambda f: f.event * f.a, gone=lambda f: f.time < 3)
    with pytest.raises(EstimationError, match="'a' is infinite"):
        run(frame, model="a")
    with pytest.raises(EstimationError, match="Q is a combination of the model's terms"):
        run(frame, method="sace", outcome="event", model="a", censoring=[{"name": "gone", "model": "a"}])
    with pytest.raises(InputError, match=r"censoring\[1\]\.model: there is no column 'b'"):
        run(frame, method="sace", model="a", censoring=[{"name": "gone", "model": "b"}])
    with pytest.raises(InputError, match="'z' is negative"):
        run(frame, outcome="z", model="a")
