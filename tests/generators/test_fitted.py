import numpy as np
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.study.preparation import prepare_study
from support.studies import PERIODS, SIMULATION, noted, pick, workers

COHORT = workers(3000, staggered=False).assign(event=lambda f: f.event * (f.t > 0))
MODELS = {
    "method": "gformula",
    "first_period": "simulated",
    "samples": 3000,
    "times": [8],
    "variables": [
        {"name": "sick", "type": "binary", "model": "before + z"},
        {"name": "a", "type": "binary", "model": "before + sick", "by": "site"},
    ],
    "outcomes": [{"name": "event", "model": "a + sick + z"}],
    "strategies": {"never": {"a": 0}},
}


def study(replicates=1, **keys):
    return {
        "data": {**PERIODS, "at_risk": "t >= 1", "derive": {"before": "lag(a)"}},
        "simulation": {
            "generator": "fitted",
            "analysis": "models",
            "replicates": replicates,
            "truth_n": 100_000,
            **keys,
        },
        "analyses": {"models": MODELS, "cox": {"method": "cox", "event": "event", "model": "a + sick + z"}},
    }


def coefficients(frame):
    source = {key: value for key, value in study().items() if key != "simulation"}
    table = prepare_study(source, data=frame).plan.run("", 0, 1).coefficients
    return {(row.model, row.term): row for name, row in table if name == "models"}


def test_a_generated_cohort_has_the_fitted_coefficients_but_for_those_changed():
    keys = {
        "parameters": {"n": 60_000, "times": 2},
        "coefficients": {"event": {"a": 0}, "sick": {"before": "times * fitted"}},
    }
    frame = prepare_study(study(**keys), data=COHORT).plan.data("base", 1)
    wanted = {key: row.estimate for key, row in coefficients(COHORT).items()}
    wanted["outcomes.event", "a"], wanted["variables.sick", "before"] = (
        0,
        2 * wanted["variables.sick", "before"],
    )
    assert all(abs(row.estimate - wanted[key]) < 3.7 * row.se for key, row in coefficients(frame).items())
    assert frame.id.nunique() == 60_000 and "dose" not in frame
    assert (
        len(
            frame[frame.t == 0].merge(
                COHORT[COHORT.t == 0].drop_duplicates(["z", "site", "a", "sick"]),
                on=["z", "site", "a", "sick"],
            )
        )
        == 60_000
    )


def test_analyses_are_scored_on_cohorts_like_the_users():
    keys = {
        "parameters": {"n": 1500, "effect": 0},
        "grid": {"effect": [0, 1]},
        "truths": [{"quantity": "log_hr", "term": "a", "value": 0}],
    }
    keys["coefficients"] = {"event": {"a": "effect * fitted"}, "sick": {"before": "effect * fitted"}}
    results, _ = noted(COHORT, study(40, **keys))
    null, harmful = (
        results.query(f"quantity == 'risk_difference' and scenario == 'effect={k}'").iloc[0] for k in (0, 1)
    )
    assert null.truth == 0 and harmful.truth < -0.05
    assert all(abs(row.bias) < 3.5 * row.bias_mcse for row in (null, harmful))
    size, power = pick(results, "log_hr", "power", term="a")
    assert size < 0.2 and power > 0.9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulation.analysis": "cox"}, "no g-formula analysis 'cox'"),
        ({"simulation.coefficients.evnt.a": 0}, "Did you mean 'event'"),
        ({"simulation.coefficients.event.sik": 0}, "Did you mean 'sick'"),
        ({"analyses.cox.model": "dose"}, "'dose' is neither fixed nor"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        prepare_study(study(), changes, COHORT)


def test_a_bootstrap_inside_each_replicate_is_scored_and_does_not_depend_on_the_chunks():
    overrides = {
        "simulation.replicates": 150,
        "simulation.truth_n": 400_000,
        "simulation.parameters.delta": 1,
    }
    plain, _ = noted(None, SIMULATION, **overrides)
    nested, _ = noted(None, SIMULATION, **overrides, **{"bootstrap.replicates": 100})
    assert list(nested.estimate) == pytest.approx(list(plain.estimate), rel=1e-12)
    assert nested.model_se[0] != pytest.approx(plain.model_se[0])
    assert_allclose(nested.model_se[0], plain.model_se[0], rtol=0.06)
    assert 0.88 < nested.coverage[0] < 0.99
    plan = prepare_study(SIMULATION, {"bootstrap.replicates": 20}).plan
    assert np.array_equal(plan.run("base", 1, 6).values[4:], plan.run("base", 5, 2).values)
