"""Equality with R 4.2 and survival 3.5. tests/reference/expected.R has the command behind each case."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq.analysis.streams import Stream
from support import ROOT
from support.studies import PERIODS, SPELLS, analyse, estimator, noted, pick

PEOPLE, WORKERS, EXPECTED = (
    pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv") for name in ("people", "workers", "expected")
)
STABLE = {"exposure": "a", "model": "z + group", "numerator": "1"}
LATE = {"id": "id", "entry": "born", "exit": "left"}
LATE["derive"] = {"born": "40 + id % 7 * 1.1", "left": "born + time * 1.1"}  # ties that rounding error splits
COX = {
    "efron": (SPELLS, {"model": "a + z + group"}),
    "breslow": (SPELLS, {"model": "a + z + C(group)", "ties": "breslow"}),
    "robust": (SPELLS, {"model": "a * z", "robust": True}),
    "strata": (SPELLS, {"model": "a + z", "strata": ["group"]}),
    "weighted": (SPELLS, {"model": "a", "weights": [STABLE]}),
    "weighted_breslow": (SPELLS, {"model": "a", "weights": [STABLE], "ties": "breslow"}),
    "truncated": (SPELLS, {"model": "a", "weights": [{**STABLE, "truncate": [0.05, 0.95]}]}),
    "late_entry": (LATE, {"model": "a + z", "strata": "group", "robust": True}),
    "periods": (PERIODS, {"model": "cum(a) + sick", "strata": ["site"]}),
    "exposure_then_loss": (
        PERIODS,
        {
            "model": "cum(a)",
            "weights": [
                {"exposure": "a", "model": "lag(a) + sick + z", "numerator": "lag(a)"},
                {"censoring": "lost", "model": "sick + a", "numerator": "1"},
            ],
        },
    ),
    "loss_then_exposure": (
        PERIODS,
        {
            "model": "a",
            "weights": [{"censoring": "lost", "model": "sick"}, {"exposure": "a", "model": "lag(a) + sick"}],
        },
    ),
    "by_and_where": (
        PERIODS,
        {
            "model": "a",
            "weights": [
                {
                    "exposure": "a",
                    "model": "lag(a) + sick",
                    "numerator": "lag(a)",
                    "by": "site",
                    "where": "t > 0",
                }
            ],
        },
    ),
    "normal": (
        PERIODS,
        {"model": "dose + z", "weights": [{"exposure": "dose", "model": "z + sick", "numerator": "z"}]},
    ),
}
STANDARDIZED = {"method": "standardization", "strategies": {"none": {"a": 0}, "some": {"a": "z > 0"}}}


def expected(case, column="estimate"):
    return EXPECTED[EXPECTED.case == case][column].to_numpy()


@pytest.mark.parametrize("case", COX)
def test_cox(case):
    shape, options = COX[case]
    results = analyse(WORKERS if shape is PERIODS else PEOPLE, shape, **options)
    assert_allclose(pick(results, "log_hr"), expected(case), rtol=1e-8)
    assert_allclose(pick(results, "log_hr", "se"), expected(case, "se"), rtol=1e-8)


def test_truncating_the_product_of_one_entry_is_truncating_that_entry():
    results = analyse(PEOPLE, SPELLS, model="a", weights=[STABLE], truncate=[0.05, 0.95])
    assert_allclose(pick(results, "log_hr"), expected("truncated"), rtol=1e-8)


def test_standardization():
    results = analyse(PEOPLE, SPELLS, model="a * t + z + group", **STANDARDIZED)
    assert_allclose(pick(results, "risk"), expected("standardized"), rtol=1e-8)
    assert_allclose(pick(results, "observed_risk"), expected("observed"), rtol=1e-10)


def test_weighted_standardization():
    results = analyse(PEOPLE, SPELLS, model="a * t", weights=[STABLE], **STANDARDIZED)
    assert_allclose(pick(results, "risk", strategy="none"), expected("standardized_weighted"), rtol=1e-8)


def test_coefficient_table():
    table = (
        estimator(PEOPLE, SPELLS, model="a * t + z + group", **STANDARDIZED)
        .explain(Stream(0, "", 0, ""))
        .coefficients
    )
    assert [row.term for row in table] == ["Intercept", "a", "t", "z", "group[mid]", "group[top]", "a:t"]
    assert_allclose([row.estimate for row in table], expected("hazard_model"), rtol=1e-8)
    assert_allclose([row.se for row in table], expected("hazard_model", "se"), rtol=1e-6)


def assert_equal(results, quantities, case, rtol=1e-7, **keys):
    for column in ("estimate", "se"):
        found = np.concatenate([pick(results, quantity, column, **keys) for quantity in quantities])
        assert_allclose(found, expected(case, column), rtol=rtol)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("weibull", {"model": "a + z"}),
        ("weibull_strata", {"model": "a", "strata": "group", "weights": [STABLE]}),
    ],
)
def test_weibull(case, options):
    results = analyse(PEOPLE, SPELLS, method="weibull", **options).sort_values(
        ["quantity", "term"], kind="stable"
    )
    assert_equal(results, ["log_time_ratio", "shape"], case)


def test_kaplan_meier_by_group_on_continuous_times():
    results = analyse(PEOPLE, SPELLS, method="weighted_km", by="a", times=[1, 4.5, 9])
    assert_equal(results, ["risk"], "km")
    assert_equal(results, ["rmst"], "km_rmst", time=9)


def test_kaplan_meier_with_weights_and_delayed_entry():
    results = analyse(PEOPLE, LATE, method="weighted_km", by="a", times=[45, 50], weights=[STABLE])
    assert_equal(results, ["risk"], "km_late")


def test_kaplan_meier_of_a_strategy_with_the_aalen_filter():
    options = {"strategies": {"never": {"a": 0}}, "observed": "(t + id) % 5 > 0", "times": [1, 2, 3, 4, 5, 6]}
    weights = [{"exposure": "a", "model": "lag(a) + sick"}]
    assert_equal(
        analyse(WORKERS, PERIODS, method="weighted_km", weights=weights, **options),
        ["risk"],
        "km_filtered",
        strategy="never",
    )


def test_aalen_johansen():
    frame = PEOPLE.assign(other=PEOPLE.event * (PEOPLE.id % 2), event=PEOPLE.event * (1 - PEOPLE.id % 2))
    results = analyse(
        frame, SPELLS, method="weighted_km", competing="other", by="a", times=[2, 8], weights=[STABLE]
    )
    assert_equal(results, ["risk"], "competing", strategy="a=1")


def outcome_model(**options):
    return noted(
        PEOPLE.assign(gone=PEOPLE.time <= 2),
        {"data": {"id": "id"}, "analyses": {"it": {"outcome": "event", **options}}},
    )[0]


def test_poisson():
    assert_equal(outcome_model(method="poisson", model="a + z + group"), ["log_rr"], "poisson")
    weights = [STABLE, {"censoring": "gone", "model": "a + z"}]
    assert_equal(outcome_model(method="poisson", model="a", weights=weights), ["log_rr"], "poisson_weighted")


def test_sace():
    results = outcome_model(method="sace", model="a + z", censoring=[{"name": "gone", "model": "a + z"}])
    assert_equal(results, ["log_rr"], "sace")
    assert (pick(results, "variance_inflation") > 2).all()


def test_time_lost_to_each_cause():
    frame = PEOPLE.assign(odd=PEOPLE.event * (PEOPLE.id % 2), even=PEOPLE.event * (1 - PEOPLE.id % 2))
    results = analyse(frame, SPELLS, method="weighted_km", event="even", competing="odd", times=[9])
    areas = [*pick(results, "rmst", outcome="all_causes"), *pick(results, "time_lost")]
    assert_allclose(areas, expected("time_lost"), rtol=1e-10)
    assert list(pick(results, "rmst", "outcome")) == ["all_causes"]


def test_the_mean_time_from_a_later_start():
    results = analyse(PEOPLE, SPELLS, method="weighted_km", rmst_from=3, times=[2, 9])
    assert_allclose(pick(results, "rmst"), expected("rmst_from"), rtol=1e-10)
    assert_allclose(pick(results, "rmst", "se"), expected("rmst_from", "se"), rtol=1e-8)
    whole = analyse(PEOPLE, SPELLS, method="weighted_km", times=[2, 9])
    assert_allclose(pick(results, "risk"), pick(whole, "risk"), rtol=1e-12)


def test_events_on_day_zero():
    frame = PEOPLE.assign(time=PEOPLE.time - 1)
    assert frame.query("time == 0").event.sum() > 10
    results = analyse(frame, SPELLS, model="a + z")
    assert_allclose(pick(results, "log_hr"), expected("day_zero"), rtol=1e-8)
    assert_allclose(pick(results, "log_hr", "se"), expected("day_zero", "se"), rtol=1e-8)
    results = analyse(frame, SPELLS, method="weighted_km", times=[0, 1, 4])
    assert_allclose(pick(results, "risk"), expected("km_day_zero"), rtol=1e-10)
    assert_allclose(pick(results, "risk", "se"), expected("km_day_zero", "se"), rtol=1e-8)


CUBIC = "a + year + I(year**2) + I(year**3)"
DATED = PEOPLE.assign(year=1980 + PEOPLE.id % 7, positive=PEOPLE.z > 0)


@pytest.mark.parametrize(
    ("case", "quantity", "options"),
    [
        ("cubic_cox", "log_hr", {"event": "event"}),
        ("cubic_cox_robust", "log_hr", {"event": "event", "robust": True}),
        ("cubic_weibull", "log_time_ratio", {"method": "weibull", "event": "event"}),
        ("cubic_poisson", "log_rr", {"method": "poisson", "outcome": "event"}),
    ],
)
def test_a_cubic_in_calendar_year(case, quantity, options):
    study = {"data": SPELLS, "analyses": {"it": {"method": "cox", "model": CUBIC, **options}}}
    results, notes = noted(DATED, study)
    assert "drops" not in notes
    assert_allclose(pick(results, quantity), expected(case), rtol=1e-4)
    assert_allclose(pick(results, quantity, "se"), expected(case, "se"), rtol=1e-4)


def test_the_coefficients_of_a_weight_model_with_a_cubic_in_calendar_year():
    prepared = estimator(DATED, SPELLS, model="positive", weights=[{"exposure": "positive", "model": CUBIC}])
    table = prepared.explain(Stream(0, "", 0, "")).coefficients[1:5]
    assert_allclose([row.estimate for row in table], expected("cubic_logistic"), rtol=1e-4)
    assert_allclose([row.se for row in table], expected("cubic_logistic", "se"), rtol=1e-4)
