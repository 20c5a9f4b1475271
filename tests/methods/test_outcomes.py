"""Outcomes that are not times: `linear`, `logistic`, standardized means, and the g-formula's at the end."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from cohortq import EstimationError, InputError
from support.studies import PERIODS, noted, people, pick, workers

FRAME = people(500).assign(y=lambda f: f.time + f.a * f.z)
STATIC = {"strategies": {"never": {"a": 0}, "always": {"a": 1}}, "reference": "never"}


def run(frame, method, data=None, bootstrap=None, **options):
    study = {
        "data": data or {},
        "bootstrap": bootstrap or {},
        "analyses": {"it": {"method": method, **options}},
    }
    return noted(frame, study)


def test_linear_on_paper():
    """Means of 2 and 6 in two groups of three, each with a variance of 1. The difference has 4 degrees of freedom."""
    frame = pd.DataFrame({"a": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3, 5, 6, 7]})
    row = run(frame, "linear", outcome="y", model="a")[0].query("term == 'a'").iloc[0]
    se = (2 / 3) ** 0.5
    assert_allclose([row.estimate, row.se, row.lower], [4, se, 4 - stats.t.ppf(0.975, 4) * se])


def test_logistic_on_paper():
    """Woolf's variance of the log odds ratio is the sum of the four cells' inverses."""
    cells = [30, 70, 10, 190]
    frame = pd.DataFrame({"a": np.repeat([1, 1, 0, 0], cells), "y": np.repeat([1, 0, 1, 0], cells)})
    results, _ = run(frame, "logistic", outcome="y", model="a")
    assert_allclose(pick(results, "or"), 30 * 190 / 700)
    assert_allclose(pick(results, "log_or", "se") ** 2, sum(1 / n for n in cells))


def assert_as_fitted(results, quantity, fit):
    rows = results[results.quantity == quantity]
    names = rows.term.str.replace("[", "[T.")
    theirs = np.column_stack([fit.params[names], fit.bse[names], fit.conf_int().loc[names]])
    assert_allclose(rows[["estimate", "se", "lower", "upper"]], theirs, rtol=1e-7)


def test_as_in_statsmodels():
    model = "a * z + group"
    assert_as_fitted(
        run(FRAME, "linear", outcome="y", model=model)[0], "coefficient", smf.ols(f"y ~ {model}", FRAME).fit()
    )
    logit = smf.logit(f"event ~ {model}", FRAME).fit(disp=0)
    assert_as_fitted(run(FRAME, "logistic", outcome="event", model=model)[0], "log_or", logit)


def test_weights_are_fitted_on_those_without_the_outcome_too():
    frame = FRAME.assign(lost=lambda f: (f.id % 5 == 0) & (f.z > 0) | (f.id % 7 == 0))
    frame = frame.assign(y=frame.y.mask(frame.lost), lost=frame.lost.astype(int))
    exposed = smf.logit("a ~ z", frame).fit(disp=0).predict()
    weight = (
        1 / np.where(frame.a, exposed, 1 - exposed) / (1 - smf.logit("lost ~ z", frame).fit(disp=0).predict())
    )
    weights = [{"exposure": "a", "model": "z"}, {"censoring": "lost", "model": "z"}]
    results, notes = run(frame, "linear", outcome="y", model="a", weights=weights)
    assert_as_fitted(results, "coefficient", smf.wls("y ~ a", frame, weights=weight).fit(cov_type="HC0"))
    assert "is missing" not in notes
    assert "'y' is missing for 1" in run(frame, "linear", outcome="y", model="a")[1]


def test_repeated_measures_get_the_sandwich_and_a_pooled_event_does_not():
    frame = workers(400)
    results, notes = run(frame, "linear", PERIODS, outcome="dose", model="sick + z")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame.id, "use_correction": False}}
    assert_as_fitted(results, "coefficient", smf.ols("dose ~ sick + z", frame).fit(**clustered))
    assert "measured more than once" in notes
    assert (
        "take those rows as independent"
        in run(frame, "linear", PERIODS, outcome="dose", model="z", robust=False)[1]
    )
    results, notes = run(frame, "logistic", PERIODS, outcome="event", model="a + z")
    assert_as_fitted(results, "log_or", smf.logit("event ~ a + z", frame).fit(disp=0))
    assert notes == ""


def test_an_outcome_on_the_last_row_takes_the_weights_of_all_rows():
    frame = workers(600, periods=3, staggered=False)
    frame["y"] = frame.dose.where(frame.t == 2)
    share = frame.groupby("sick").a.transform("mean")
    frame["w"] = (1 / share.where(frame.a == 1, 1 - share)).groupby(frame.id).cumprod()
    frame["total"] = frame.groupby("id").a.cumsum()
    results, _ = run(
        frame, "linear", PERIODS, outcome="y", model="total", weights=[{"exposure": "a", "model": "sick"}]
    )
    assert_as_fitted(results, "coefficient", smf.wls("y ~ total", frame, weights=frame.w).fit(cov_type="HC0"))


def test_a_standardized_mean_on_paper():
    """The effect is 1 where z = 0 and 3 where z = 1. Three in four have z = 1, counting those without an outcome."""
    frame = pd.DataFrame(
        {"z": [0, 0, 1, 1, 1, 1, 1, 1], "a": [0, 1, 0, 1, 0, 0, 1, 1], "y": [0, 1, 2, 5, *[None] * 4]}
    )
    results, _ = run(frame, "standardization", outcome="y", model="a * z", subgroups="z", **STATIC)
    assert_allclose(pick(results, "mean", term=""), [2.75, 1.5, 4])
    assert_allclose(pick(results, "mean_difference", strategy="always"), [2.5, 1, 3])
    assert_allclose(pick(results, "difference_of_differences", strategy="always", term="z=1 vs z=0"), 2)


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", sm.families.Gaussian), ("event", sm.families.Binomial)]
)
def test_standardized_means_as_in_statsmodels(outcome, family):
    fit = smf.glm(f"{outcome} ~ a * z + group", FRAME, family=family()).fit()
    means = [fit.predict(FRAME.assign(a=a)).mean() for a in (FRAME.a, 0, 1)]
    results, _ = run(
        FRAME, "standardization", None, {"replicates": 40}, outcome=outcome, model="a * z + group", **STATIC
    )
    assert_allclose(pick(results, "mean"), means)
    assert (pick(results, "mean", "lower") < means).all() and (means < pick(results, "mean", "upper")).all()
    assert ("mean_ratio" in set(results.quantity)) == (outcome == "event")


def test_a_mean_that_the_data_do_not_determine_fails():
    frame = FRAME[(FRAME.a == 0) | (FRAME.group != "top")]
    with pytest.raises(EstimationError, match="the mean under 'always' needs a term"):
        run(frame, "standardization", outcome="y", model="a * group", **STATIC)


def two_periods():
    """Sickness in period 1 has the chance 1/4 without earlier exposure, and 3/4 with. y is 10 a + 4 sick, then."""
    rows = []
    for first, sick in [(0, 1), (0, 0), (0, 0), (0, 0), (1, 1), (1, 1), (1, 1), (1, 0)]:
        for second in (0, 1):
            rows += [(len(rows), 0, 0, first, None), (len(rows), 1, sick, second, 10 * second + 4 * sick)]
    return pd.DataFrame(rows, columns=["id", "t", "sick", "a", "y"])


AT_THE_END = {
    "variables": [
        {"name": "sick", "type": "binary", "model": "lag(a)"},
        {"name": "a", "type": "binary", "model": "1"},
    ],
    "outcomes": [{"name": "y", "type": "normal", "at": 2, "model": "a + sick"}],
    **STATIC,
}


def test_an_outcome_at_the_end_on_paper():
    results, notes = run(two_periods(), "gformula", PERIODS, samples=200_000, **AT_THE_END)
    assert_allclose(pick(results, "mean", outcome="y", time=2), [7, 1, 13], atol=0.04)
    assert_allclose(pick(results, "observed_mean", outcome="y"), 7)
    assert 0 < pick(results, "mean_difference_mc_error", strategy="always") < 0.01 and "parts" not in notes


def test_its_mean_is_bootstrapped_and_a_variables_is_not():
    frame = pd.concat([two_periods().eval(f"id = id + {100 * k}") for k in range(8)])
    results, _ = run(frame, "gformula", PERIODS, {"replicates": 20}, samples=2000, **AT_THE_END)
    means = results[results.quantity == "mean"]
    assert set(means.outcome[means.se.notna()]) == {"y"} and not means.failed.any()


def test_a_categorical_variable_is_drawn_and_not_set_to_its_likeliest_level():
    """Level 3 is the likeliest, at 1/2, and the mean is 2.25."""
    level = np.tile([1, 2, 3, 3], 25)
    frame = pd.DataFrame({"id": np.repeat(range(100), 2), "t": [0, 1] * 100, "x": level.repeat(2)}).eval(
        "y = x"
    )
    variables = [{"name": "x", "type": "categorical", "model": "1"}]
    outcomes = [{"name": "y", "type": "normal", "at": 2, "model": "C(x)"}]
    results, _ = run(frame, "gformula", PERIODS, variables=variables, outcomes=outcomes, samples=100_000)
    assert_allclose(pick(results, "mean", outcome="y"), 2.25, atol=0.01)


@pytest.mark.parametrize("eliminate", [[], ["event"]])
def test_with_deaths_the_mean_is_of_survivors_unless_they_are_eliminated(eliminate):
    """Half of z = 1 die, and nobody else. y is z."""
    frame = pd.DataFrame({"id": range(40), "t": 0, "z": [0, 1] * 20, "event": [0, 1, 0, 0] * 10})
    frame["y"] = frame.z.mask(frame.event == 1)
    outcomes = [{"name": "event", "model": "z"}, {"name": "y", "type": "normal", "at": 1, "model": "z"}]
    results, notes = run(frame, "gformula", PERIODS, outcomes=outcomes, eliminate=eliminate)
    assert_allclose(pick(results, "mean", outcome="y"), 1 / 2 if eliminate else 1 / 3, rtol=1e-6)
    assert ("among those spared by 'event'" in notes) != bool(eliminate)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("logistic", {"outcome": "y", "model": "a"}, "outcome: 'y' must be 0 or 1"),
        ("linear", {"outcome": "y", "model": "a", "e_value": True}, "gives no ratio"),
        ("standardization", {"outcome": "sick", "model": "a"}, "one row a person.*use `gformula`"),
        ("standardization", {"outcome": "y", "event": "sick", "model": "a"}, "either an `event`"),
        ("standardization", {"outcome": "y", "model": "a", "times": [1]}, "`times` is for an `event`"),
        (
            "gformula",
            {"outcomes": [{"name": "y", "type": "normal", "model": "1"}]},
            "needs both `type` and `at`",
        ),
        (
            "gformula",
            {"outcomes": [{"name": "y", "type": "normal", "at": 1, "model": "1"}]},
            "missing on every row that",
        ),
        (
            "gformula",
            {"outcomes": [{"name": "y", "type": "normal", "at": 3, "model": "1"}]},
            "no row ends at 3",
        ),
        ("gformula", AT_THE_END | {"strategies": {"never": {"y": 0}}}, "cannot set the time or an outcome"),
    ],
)
def test_options_that_were_misunderstood(method, options, message):
    with pytest.raises(InputError, match=message):
        run(two_periods(), method, PERIODS, **options)
