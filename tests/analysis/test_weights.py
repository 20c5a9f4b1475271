import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from cohortq import InputError
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, warned, workers


def test_weights_on_paper():
    """Where z = 0, one in four is exposed: weights 4 and 4/3. Where z = 1, one in two: weights 2."""
    frame = pd.DataFrame(
        {"z": [0, 0, 0, 0, 1, 1], "a": [1, 0, 0, 0, 1, 0], "time": [2, 1, 3, 6, 5, 4], "event": 1}
    )
    results = analyse(frame, {"exit": "time"}, model="a", weights=[{"exposure": "a", "model": "z"}])
    found = [pick(results, name)[0] for name in ("weight_mean", "weight_max", "effective_n", "nonpositivity")]
    assert_allclose(found, [2, 4, 12**2 / (16 + 3 * 16 / 9 + 2 * 4), 0], rtol=1e-9)


def test_many_levels_on_paper():
    frame = people()
    results = analyse(frame, SPELLS, model="group", weights=[{"exposure": "group", "model": "a"}])
    shares = pd.crosstab(frame.a, frame.group, normalize="index")
    assert_allclose(pick(results, "weight_max"), 1 / shares.min().min(), rtol=1e-9)
    assert_allclose(pick(results, "weight_mean"), 3, rtol=1e-9)


def test_censoring_weights_stand_in_for_the_lost():
    """With a saturated model each period's survivors weigh as much as everybody who began it."""
    frame = workers(staggered=False, periods=1, n=2000)
    results = analyse(frame, PERIODS, model="a", weights=[{"censoring": "lost", "model": "sick * a"}])
    assert_allclose(pick(results, "weight_mean", time=1) * (frame.lost == 0).sum(), 2000, rtol=1e-9)
    assert list(pick(results, "effective_n", "time")) == [1]


def test_nonpositivity_is_measured_and_reported():
    frame = people().assign(working=lambda f: f.id % 4 > 0, a=lambda f: f.a * f.working)
    results, notes = noted(
        frame, spec(SPELLS, model="a", weights=[{"exposure": "a", "model": "working * z"}])
    )
    assert pick(results, "nonpositivity", term="a") == 0.25
    assert "on 25.0% of the rows, some value of 'a' cannot happen" in notes
    assert "predicts some rows perfectly" in notes
    restricted = analyse(
        frame, SPELLS, model="a", weights=[{"exposure": "a", "model": "z", "where": "working"}]
    )
    assert_allclose(pick(results, "log_hr"), pick(restricted, "log_hr"), rtol=1e-8)


def test_a_period_in_which_nobody_is_lost():
    frame = workers().assign(lost=lambda f: f.lost * (f.t != 2))
    by, pooled = (
        analyse(frame, PERIODS, model="a", weights=[{"censoring": "lost", **entry}])
        for entry in ({"model": "sick", "by": "t"}, {"model": "C(t) * sick"})
    )
    assert_allclose(by.estimate[:-2], pooled.estimate[: len(by) - 2], rtol=1e-7)  # all but the balance


def test_weights_remove_confounding_that_exposure_itself_causes():
    """Exposure does nothing, but it causes sickness, which is also a sign of frailty and stops exposure."""
    random, n, rows = np.random.default_rng(0), 40_000, []
    frame = pd.DataFrame({"id": np.arange(n), "frail": random.random(n) < 0.4, "a": False})
    for t in range(4):
        frame = frame.assign(t=t, sick=random.random(len(frame)) < expit(-2 + 3 * frame.frail + frame.a))
        frame["a"] = random.random(len(frame)) < expit(0.5 - 1.5 * frame.sick + frame.a)
        frame["event"] = random.random(len(frame)) < np.where(frame.frail, 0.15, 0.02)
        rows.append(frame)
        frame = frame[~frame.event]
    weights = [{"exposure": "a", "model": "sick + lag(a)", "numerator": "lag(a)"}]
    crude, weighted = (analyse(pd.concat(rows), PERIODS, model="cum(a)", weights=w) for w in ([], weights))
    assert pick(crude, "log_hr", "upper") < -0.1
    assert abs(pick(weighted, "log_hr")) < 2.5 * pick(weighted, "log_hr", "se") < 0.04


def test_the_type_of_an_exposure_is_never_guessed_in_silence():
    frame = people().assign(level=lambda f: f.id % 3)
    entry = {"exposure": "level", "model": "z"}
    guessed, notes = noted(frame, spec(SPELLS, model="level", weights=[entry]))
    assert "takes 'level', which has 3 values, as categorical" in notes
    told, notes = noted(frame, spec(SPELLS, model="level", weights=[{**entry, "type": "categorical"}]))
    assert "as categorical" not in notes and told.equals(guessed)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"model": "z"}, r"weights\[1\]: name one column"),
        ({"exposure": "a", "model": "a + z"}, "cannot predict itself"),
        ({"exposure": "a", "model": "z", "where": "z > 99"}, "no rows are left"),
        ({"exposure": "a", "model": "z", "by": "grop"}, "Did you mean 'group'"),
        ({"exposure": "a", "model": "z", "truncate": [1, 99]}, "two rising quantiles"),
        ({"censoring": "time", "model": "z"}, "'time' must be 0 or 1"),
        ({"exposure": "z", "model": "a", "type": "binary"}, "Set type to"),
    ],
)
def test_mistakes(entry, message):
    with pytest.raises(InputError, match=message):
        analyse(people(), SPELLS, model="a", weights=[entry])


def test_weights_that_do_not_suit_the_shape_of_the_data_are_noted():
    fixed, entry = workers().assign(a=lambda f: f.id % 2), {"exposure": "a", "model": "z"}
    assert "multiplies the weight by itself" in noted(fixed, spec(PERIODS, model="a", weights=[entry]))[1]
    assert not warned(fixed, spec(PERIODS, model="a", weights=[{**entry, "where": "t == first(t)"}]))
    lost = people().assign(lost=lambda f: 1 - f.event)
    assert (
        "leave at different times"
        in noted(lost, spec(SPELLS, model="a", weights=[{"censoring": "lost", "model": "z"}]))[1]
    )


@pytest.mark.parametrize(
    "entry", [{"exposure": "a"}, {"censoring": "lost"}, {"exposure": "dose", "type": "normal"}]
)
def test_balance_before_and_after_weighting(entry):
    frame = workers(8000, periods=1, staggered=False).assign(lost=lambda f: f.lost | (f.sick & (f.id % 2)))
    results = analyse(frame, PERIODS, model="a", weights=[{**entry, "model": "sick"}])
    means = frame.groupby(entry.get("exposure", "lost")).sick.mean()
    gap = abs(
        means.iloc[0] - (frame.sick.mean() if "censoring" in entry else means.iloc[1])
    ) / frame.sick.std(ddof=0)
    assert_allclose(
        pick(results, "imbalance", term="sick"), frame.sick.corr(frame.dose) if "type" in entry else gap
    )
    assert (
        pick(results, "weighted_imbalance")
        < (0.03 if "type" in entry else 1e-8)
        < 0.2
        < pick(results, "imbalance")
    )


def test_a_stratum_with_nobody_exposed_is_named():
    frame = people().assign(a=lambda f: f.a * (f.group != "mid"))
    notes = noted(frame, spec(SPELLS, model="a", weights=[{"exposure": "a", "model": "z", "by": "group"}]))[1]
    assert "everybody has the same 'a' in 'group=mid'" in notes
