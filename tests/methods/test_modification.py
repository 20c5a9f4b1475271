"""Effects that differ: between subgroups, between the cohorts of a pooled study, and within a structural model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

from cohortq import InputError
from cohortq.study.preparation import generated_data
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, warned, workers

STATIC = {"strategies": {"never": {"a": 0}, "always": {"a": 1}}, "reference": "never"}
RISKS = {("f", 0): 10, ("f", 1): 20, ("m", 0): 20, ("m", 1): 60}  # of 100 each
TABLE = pd.DataFrame(
    [(sex, a, 1, k < deaths) for (sex, a), deaths in reversed(RISKS.items()) for k in range(100)],
    columns=["sex", "a", "time", "event"],
)


def curves(method, model, **options):
    keys = (
        {"event": "event", "model": model}
        if method == "standardization"
        else {"outcomes": [{"name": "event", "model": model}]}
    )
    return {"method": method, **keys, **STATIC, **options}


def run(frame, shape, options, **study):
    return noted(frame, {"data": shape, "analyses": {"it": options}, **study})


@pytest.mark.parametrize("method", ["standardization", "gformula"])
def test_subgroups_on_paper(method):
    results, notes = run(TABLE, {"exit": "time"}, curves(method, "a * sex", subgroups="sex"))
    always = results[results.strategy == "always"]
    assert_allclose(
        [pick(always, "risk_difference", term=term)[0] for term in ("", "sex=f", "sex=m")], [0.25, 0.1, 0.4]
    )
    assert_allclose(pick(always, "difference_of_differences", term="sex=m vs sex=f"), 0.3)
    assert_allclose(pick(always, "ratio_of_ratios"), 1.5)
    assert "subgroups" not in notes
    assert (
        "the outcome's model lacks 'sex'"
        in run(TABLE, {"exit": "time"}, curves(method, "a", subgroups="sex"))[1]
    )


def test_subgroups_of_one_fit_equal_separate_analyses_where_every_term_differs():
    frame = people(900)
    together = run(frame, SPELLS, curves("standardization", "(a + z + t) * group", subgroups="group"))[0]
    for level in ("low", "mid", "top"):
        alone = run(frame, SPELLS, curves("standardization", "a + z + t", where=f"group == '{level}'"))[0]
        assert_allclose(pick(together, "risk", term=f"group={level}"), pick(alone, "risk"), rtol=1e-6)


def test_the_contrast_between_subgroups_is_bootstrapped():
    """The cells are independent binomials, whose variances add."""
    results, _ = run(
        TABLE,
        {"exit": "time"},
        curves("standardization", "a * sex", subgroups="sex"),
        bootstrap={"replicates": 400},
    )
    se = sum(deaths * (100 - deaths) / 100**3 for deaths in RISKS.values()) ** 0.5
    assert_allclose(pick(results, "difference_of_differences", "se", strategy="always"), se, rtol=0.12)


def test_a_subgroup_must_be_fixed():
    with pytest.raises(InputError, match="subgroups: 'sick' changes within a person"):
        run(
            workers(),
            PERIODS,
            {"method": "standardization", "event": "event", "model": "z", "subgroups": "sick"},
        )


def pooled(outcome, dose, **options):
    variables = [{"name": "dose", "type": "normal", **dose}]
    rules = {"cap": {"dose": {"limit": 1.5}}}
    return {
        "method": "gformula",
        "variables": variables,
        "outcomes": [{"name": "event", **outcome}],
        "strategies": rules,
        "samples": 200_000,
        **options,
    }


def test_each_cohort_of_a_pooled_study_has_its_own_formula():
    """`z` is measured in the east alone, and only there is the dose's log modelled."""
    frame = workers(2500, staggered=False).assign(dose=lambda f: np.exp(f.dose / 2))
    frame["z"] = frame.z.where(frame.site == "east")
    of_east = {"outcome": {"model": "dose + z"}, "dose": {"type": "lognormal", "model": "z"}}
    of_others = {"outcome": {"model": "dose + t"}, "dose": {"model": "lag(dose)"}}
    both = {
        name: keys | {"by": "site", "instead": [{"when": "site == 'east'", **of_east[name]}]}
        for name, keys in of_others.items()
    }
    together = run(frame, PERIODS, pooled(**both, subgroups="site"))[0]
    for site, models in (("east", of_east), ("west", of_others)):
        alone = run(frame[frame.site == site], PERIODS, pooled(**models))[0]
        assert_allclose(pick(together, "risk", term=f"site={site}"), pick(alone, "risk"), atol=0.001)


def test_a_row_takes_the_first_model_that_holds_on_paper():
    instead = [{"when": "sex == 'm' and a == 1", "model": "1"}, {"when": "sex == 'm'", "model": "1"}]
    options = {
        "method": "gformula",
        "outcomes": [{"name": "event", "model": "a", "instead": instead}],
        **STATIC,
    }
    assert_allclose(pick(run(TABLE, {"exit": "time"}, options)[0], "risk"), [0.275, 0.15, 0.4])
    options["outcomes"][0]["instead"] = instead[::-1]
    with pytest.raises(InputError, match=r"outcomes.event.instead\[2\]: no rows are left"):
        run(TABLE, {"exit": "time"}, options)


def generated(n, hazard, **keys):
    simulation = {
        "generator": "declared",
        "replicates": 1,
        "periods": 6,
        "parameters": {"n": n},
        "baseline": [
            {"name": "v", "bernoulli": 0.5},
            {"name": "age", "normal": [50, 5]},
            {"name": "life", "exponential": 1},
        ],
        "variables": [
            {"name": "sick", "bernoulli": "expit(-1 + 1.5 * (life < 0.4))"},
            {"name": "a", "bernoulli": "expit(-0.5 + sick + 0.5 * v)"},
            {"name": "rate", "value": hazard},
            {"name": "when", "value": "t + (life - cum(rate, lag=1)) / rate"},
        ],
        "outcomes": [{"name": "event", "hazard": "when <= t + 1"}],
    }
    return generated_data({"simulation": simulation | keys, "analyses": {"none": {}}}, None, None, 1)


NESTED = {"exposure": {"name": "a", "model": "sick * v"}}
METHODS = {"snaftm": NESTED | {"event_time": "when"}, "sncftm": NESTED}


@pytest.mark.parametrize("method", METHODS)
def test_a_blip_that_differs_in_two_groups_is_that_of_each_alone(method):
    frame = generated(4000, "0.06 * exp(a * (0.2 + 0.5 * v))")
    together = analyse(frame, PERIODS, method=method, modifiers="v", times=[2], **METHODS[method])
    alone = [
        analyse(frame[frame.v == v], PERIODS, method=method, times=[2], **METHODS[method]) for v in (0, 1)
    ]
    assert list(pick(together, "psi", "term")) == ["", "v"]
    assert_allclose(pick(together, "psi").cumsum(), [pick(each, "psi")[0] for each in alone], rtol=1e-6)
    share = frame.groupby("id").v.first().mean()
    assert_allclose(
        pick(together, "risk"),
        (1 - share) * pick(alone[0], "risk") + share * pick(alone[1], "risk"),
        rtol=1e-6,
    )


def test_a_changing_modifier_solves_the_equations_as_written_out():
    frame = generated(3000, "0.06 * exp(a * (0.2 + 0.4 * sick))")
    residual = frame.a - smf.logit("a ~ sick * v", frame).fit(disp=0).predict()
    case = frame.groupby("id").event.transform("max")

    def equations(psi):
        effect = frame.a * (psi[0] + psi[1] * frame.sick)
        h = (
            case
            * np.exp(-effect[::-1].groupby(frame.id).cumsum())
            * (6 - frame.groupby("id").t.transform("max"))
        )
        return [(residual * h).sum(), (residual * h * frame.sick).sum()]

    results, notes = noted(frame, spec(PERIODS, method="sncftm", blip="constant", modifiers="sick", **NESTED))
    assert_allclose(pick(results, "psi"), optimize.fsolve(equations, [0, 0], xtol=1e-12), rtol=1e-6)
    assert "always" not in set(results.strategy) and "it has no risk" in notes


def test_a_continuous_modifier_and_the_risks_meet_their_truth():
    frame = generated(40_000, "0.08 * exp(a * (0.4 + 0.04 * (age - 50)))")
    options = {
        "method": "snaftm",
        "exposure": {"name": "a", "model": "sick + v + age"},
        "event_time": "when",
        "times": [1.5],
    }
    results = analyse(frame, PERIODS, modifiers="I(age - 50)", **options)
    assert (np.abs(pick(results, "psi") - [0.4, 0.04]) < 3 * pick(results, "psi", "se")).all()
    always = 1 - np.exp(-0.12 * np.exp(0.4 + 0.04 * (frame.groupby("id").age.first() - 50))).mean()
    assert_allclose(pick(results, "risk")[1:], [1 - np.exp(-0.12), always], atol=0.006)
    uncentred = analyse(frame, PERIODS, modifiers="age", **options)
    assert_allclose(pick(uncentred, "psi") @ [[1, 0], [50, 1]], pick(results, "psi"), rtol=1e-5)


def test_risks_under_snaftm_on_paper():
    """Exposure halves each lifetime, so psi is log 2. The unexposed die at 1, 2, ... 8, and two outlive 20."""
    lives = [*range(1, 9), 50, 50]
    frame = pd.DataFrame({"a": np.repeat([0, 1], 10), "life": [*lives, *(life / 2 for life in lives)]})
    frame = frame.assign(time=frame.life.clip(upper=20), event=frame.life < 20)
    options = {"method": "snaftm", "exposure": {"name": "a", "model": "1"}, "reference": "never"}
    results, notes = noted(frame, spec({"exit": "time"}, times=[2.2, 15], **options))
    assert_allclose(pick(results, "psi"), np.log(2))
    assert_allclose(pick(results, "risk"), [0.3, 0.8, 0.2, 0.8, 0.4, np.nan])
    assert_allclose(pick(results, "risk_ratio", strategy="always", time=2.2), 2)
    assert "under 'always', artificial censoring hides all that comes after 10" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modifiers": "a:v"}, "multiplied by 'a' already"),
        ({"modifiers": "1"}, "must name covariates"),
        ({"modifiers": "v + I(1 - v)"}, r"'I\(1 - v\)' is constant, or determined"),
        ({"modifiers": "sick", "reference": "always", "times": [2]}, "no risk under 'always'"),
        ({"reference": "never"}, "gives only at `times`"),
        ({"times": [7]}, "times: 7 is outside follow-up, 0 to 6"),
    ],
)
def test_options_that_were_misunderstood(options, message):
    with pytest.raises(InputError, match=message):
        analyse(generated(500, "0.06"), PERIODS, method="snaftm", **NESTED | options)


def test_a_modifier_that_the_exposure_model_lacks_is_warned_of():
    study = spec(PERIODS, method="sncftm", modifiers="v", exposure={"name": "a", "model": "sick"})
    assert "`modifiers` has 'v', and exposure.model lacks it" in warned(generated(2000, "0.06"), study)
