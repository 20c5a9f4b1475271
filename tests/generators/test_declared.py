import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cohortq import InputError
from cohortq.study.preparation import generated_data, prepare_study
from support.studies import noted, pick

X = {"name": "x", "bernoulli": 0.5}
CURVE = {
    "method": "standardization",
    "event": "died",
    "model": "x + t",
    "strategies": {"on": {"x": 1}, "off": {"x": 0}},
}


def study(analysis=CURVE, **keys):
    simulation = {"generator": "declared", "replicates": 5, "periods": 3, "truth_n": 20_000, "baseline": [X]}
    simulation |= {"outcomes": [{"name": "died", "hazard": "0.1 + 0.1 * x"}], "parameters": {"n": 2000}}
    return {"simulation": simulation | keys, "analyses": {"it": analysis}}


def data(**keys):
    return generated_data(study(**{"parameters": {"n": 40_000}, **keys}), None, None, 1)


DISTRIBUTIONS = [
    ({"normal": [1, 2]}, stats.norm(1, 2)),
    ({"lognormal": [0.2, 0.5]}, stats.lognorm(0.5, scale=np.exp(0.2))),
    ({"uniform": [-1, "2 * 2"]}, stats.uniform(-1, 5)),
    ({"exponential": 0.5}, stats.expon(scale=2)),
    ({"weibull": [1.5, 3]}, stats.weibull_min(1.5, scale=3)),
    ({"poisson": 2.5}, stats.poisson(2.5)),
    ({"bernoulli": 0.3}, stats.bernoulli(0.3)),
    ({"categorical": [1, 2, 1]}, stats.binom(2, 0.5)),
]


@pytest.mark.parametrize(("declared", "wanted"), DISTRIBUTIONS)
def test_each_distribution(declared, wanted):
    drawn = data(baseline=[X, {"name": "y", **declared}], periods=1).y.to_numpy(float)
    points = wanted.ppf(np.linspace(0.02, 0.98, 25))
    assert_allclose((drawn[:, None] <= points).mean(axis=0), wanted.cdf(points), atol=0.008)


@pytest.mark.parametrize(("declared", "wanted"), DISTRIBUTIONS[:6])
def test_a_limit_truncates_each_distribution(declared, wanted):
    keys = {
        "variables": [{"name": "y", **declared}],
        "outcomes": [{"name": "died", "hazard": "y <= 1"}],
        "periods": 1,
    }
    analysis = {
        "method": "standardization",
        "event": "died",
        "model": "copy",
        "strategies": {"limit": {"copy": 1}},
    }
    results, _ = noted(
        None,
        study(analysis, strategies={"limit": {"y": {"limit": 2}}}, truth_n=200_000, **keys),
        **{"data.derive.copy": "x"},
    )
    assert_allclose(
        pick(results, "risk", "truth"), [wanted.cdf(1), wanted.cdf(1) / wanted.cdf(2)], atol=0.004
    )


def test_truths_on_paper_follow_the_analysis_own_reference_and_causes():
    """With `other` first at 0.2 a period, death at hazard h has risk 0.8 h (1 + s + s^2), where s = 0.8 (1 - h)."""
    outcomes = [{"name": "other", "hazard": 0.2}, {"name": "died", "hazard": "0.1 + effect * x"}]
    keys = {"outcomes": outcomes, "censoring": [{"name": "lost", "hazard": 0.3}]}
    total = {
        "method": "gformula",
        "outcomes": [{"name": "other", "model": "1"}, {"name": "died", "model": "x"}],
    }
    total |= {"strategies": CURVE["strategies"], "reference": "off", "times": [3]}
    source = study(total, parameters={"n": 20_000, "effect": 0.1}, **keys)
    results, _ = noted(None, source, **{"analyses.direct": {"like": "it", "eliminate": ["other"]}})
    on, off = (0.8 * h * sum((0.8 * (1 - h)) ** k for k in range(3)) for h in (0.2, 0.1))
    differences = results.query("quantity == 'risk_difference' and strategy == 'on' and outcome == 'died'")
    assert_allclose(differences.truth, [on - off, 0.9**3 - 0.8**3], rtol=1e-10)
    assert_allclose(differences.bias, 0, atol=0.01)
    natural = results.query("analysis == 'direct' and quantity == 'risk' and strategy == 'natural'")
    assert_allclose(natural.truth_mcse, (0.9**3 - 0.8**3) / 2 / np.sqrt(20_000), rtol=0.4)


def test_a_stated_truth_scores_any_quantity():
    keys = {"truths": [{"quantity": "log_hr", "term": "x", "value": "log(ratio)"}], "grid": {"ratio": [1, 2]}}
    outcomes = [{"name": "died", "hazard": "0.01 * ratio**x"}]
    source = study(
        {"method": "cox", "event": "died", "model": "x"},
        parameters={"n": 20_000, "ratio": 1},
        outcomes=outcomes,
        **keys,
    )
    results, _ = noted(None, source)
    assert_allclose(pick(results, "log_hr", "truth"), [0, np.log(2)])
    assert_allclose(pick(results, "log_hr", "bias"), 0, atol=0.1)


def test_staggered_entry_history_censoring_and_text():
    baseline = [
        X,
        {"name": "site", "categorical": {"north": 1, "south": 3}},
        {"name": "late", "value": "site == 'north'"},
    ]
    keys = {"time": "age", "start": "2 * late", "at_risk": "cum(1) > 1", "while": "age < 5 + x", "periods": 9}
    frame = data(
        baseline=baseline,
        variables=[{"name": "k", "value": "cum(1)"}],
        censoring=[{"name": "lost", "hazard": 0.1}],
        **keys,
    )
    first, last = frame.groupby("id").head(1), frame.groupby("id").tail(1)
    assert list(first.id) == list(range(1, 40_001)) and (first.age == 2 * (first.site == "north")).all()
    assert (frame.k == frame.groupby("id").cumcount() + 1).all() and (frame.at_risk == (frame.k > 1)).all()
    assert not first.died.any() and frame.died.isna().equals((frame.lost == 1).astype(bool))
    assert (
        (last.died == 1) | (last.lost == 1) | (last.age == 4 + last.x)
    ).all() and frame.died.sum() == last.died.sum()
    assert_allclose(
        [(first.site == "north").mean(), frame.lost[frame.at_risk == 1].mean()], [0.25, 0.1], atol=0.006
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"variables": [{"name": "a", "value": "b"}, {"name": "b", "value": "a"}]},
            r"variables\.a: 'b' is used before it is drawn",
        ),
        (
            {"variables": [{"name": "a", "bernoulli": "t - 0.5"}]},
            r"variables\.a: its probability must be from 0 to 1",
        ),
        (
            {"variables": [{"name": "a", "bernoulli": "log(-1)"}, {"name": "b", "bernoulli": "a"}]},
            r"variables\.a: its prob",
        ),
        (
            {"baseline": [{"name": "x", "normal": [0, -1]}]},
            r"baseline\.x: its mean must be finite, and its standard",
        ),
        ({"strategies": {"far": {"x": 20}}}, r"outcomes\.died: its probability"),
        ({"baseline": [{**X, "unmeasured": True}]}, "'x' is unmeasured"),
        ({"baseline": [{"name": "x", "value": "t"}]}, "'t' has no value before the first period"),
        ({"baseline": [X, X]}, "'x' is taken, or is used twice"),
        ({"baseline": [{**X, "value": 1}]}, "exactly one of"),
        ({"baseline": [{"name": "x", "bernouli": 1}]}, "Did you mean 'bernoulli'"),
        ({"scenarios": {"s": {"m": 1}}}, "unknown key 'm'"),
        ({"parameters": {"effect": "big"}}, r"simulation\.parameters\.effect: must be a number"),
        ({"strategies": {"s": {"x": {"limit": 1}}}}, "a limit needs a continuous or count variable"),
        ({"start": -1}, "below 0"),
        ({"while": "0"}, "holds for nobody"),
        ({"generator": "nonpositivity"}, "does not take this"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(InputError, match=message):
        prepare_study(study(**keys))


def test_a_truth_is_that_of_the_analysis_own_rule_and_people():
    source = study(strategies={"on": {"x": 0}})
    assert_allclose(pick(noted(None, source)[0], "risk", "truth", strategy="on", time=1), 0.2)
    assert noted(None, source, **{"analyses.it.where": "id > 9"})[0].truth.isna().all()


AS_SPELLS = {
    "generator": "declared",
    "replicates": 1,
    "periods": 6,
    "parameters": {"n": 200},
    "variables": [{"name": "a", "bernoulli": 0.3}, {"name": "when", "uniform": ["t", "t + 1"]}],
    "outcomes": [{"name": "event", "hazard": 0.1}],
}


def generated(**keys):
    source = {
        "simulation": AS_SPELLS | keys,
        "analyses": {"it": {"method": "cox", "event": "event", "model": "a"}},
    }
    return generated_data(source, None, None, 1)


def test_spells_are_the_periods_joined():
    periods, spells = generated(), generated(spells=True, event_time="when")
    run = ((periods.a != periods.a.shift()) | (periods.id != periods.id.shift())).fillna(True).cumsum()
    first, last = periods.groupby(run).first(), periods.groupby(run).last()
    assert 200 < len(spells) == len(first) < len(periods)
    assert list(spells.entry) == list(first.t) and list(spells.a) == list(first.a)
    assert list(spells.exit) == list(last.when.where(last.event == 1, last.t + 1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"event_time": "when"}, "`event_time` is for `spells = true`"),
        ({"spells": True, "event_time": "a"}, "'a' is outside the period of some events"),
        ({"spells": True, "censoring": [{"name": "lost", "hazard": 0.1}]}, "End follow-up with `while`"),
        ({"spells": True, "baseline": [{"name": "exit", "value": 1}]}, "'exit' is taken"),
    ],
)
def test_mistakes_in_spells(keys, message):
    with pytest.raises(InputError, match=message):
        generated(**keys)
