"""What must not matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq.results.vocabulary import quantity
from support.studies import PERIODS, SPELLS, noted, people, pick, workers

few = settings(max_examples=4)
seeds = st.integers(0, 10**6)
LOSS = {"censoring": "lost", "model": "sick"}
EXPOSURE = {"exposure": "a", "model": "sick + lag(a) + z", "numerator": "lag(a)"}
NEVER = {"never": {"a": 0}}
NESTED = {"event": "event", "exposure": {"name": "a", "model": "sick + lag(a) + z"}, "weights": [LOSS]}
ON_PERIODS = {
    "cox": {"event": "event", "model": "a + z", "weights": [EXPOSURE, LOSS]},
    "weibull": {"event": "event", "model": "a + z"},
    "poisson": {"outcome": "event", "model": "a + z + t + I(t**2) + I(t**3)"},
    "weighted_km": {"event": "event", "strategies": NEVER, "weights": [EXPOSURE, LOSS]},
    "standardization": {"event": "event", "model": "z + t + I(t**2) + I(t**3)", "weights": [LOSS]},
    "gformula": {
        "variables": [
            {"name": "sick", "type": "binary", "model": "lag(a) + z"},
            {"name": "a", "type": "binary", "model": "sick + lag(a) + t"},
        ],
        "outcomes": [{"name": "event", "model": "a + sick + z + t + I(t**2) + I(t**3)"}],
        "strategies": NEVER,
        "samples": 1,
    },
    "snaftm": NESTED,
    "sncftm": NESTED,
}
CUBIC_TERMS = ["t", "I(t**2)"]  # whose coefficients depend on the origin of time


def results_of(frame, shape, method, options):
    results, _ = noted(frame, {"data": shape, "analyses": {"it": {"method": method, **options}}})
    return results[[not quantity(name).diagnostic for name in results.quantity]]


def assert_same(one, other, rtol=1e-6):
    assert len(one) and list(one.quantity) == list(other.quantity) and one.estimate.notna().any()
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(one[columns], other[columns], rtol=rtol, atol=rtol * 1e-2)


@pytest.mark.parametrize("method", [name for name in ON_PERIODS if name != "weibull"])
@few
@given(seed=seeds, origin=st.sampled_from([-40, 7, 1980]))
def test_the_origin_of_time(method, seed, origin):
    frame = workers(1500, seed)
    here, there = (
        results_of(data, PERIODS, method, ON_PERIODS[method]).query("term not in @CUBIC_TERMS")
        for data in (frame, frame.assign(t=frame.t + origin))
    )
    assert_same(here, there, rtol=1e-4)


@pytest.mark.parametrize("method", ON_PERIODS)
@few
@given(seed=seeds, scale=st.sampled_from([1e-6, -3, 1e7]), shift=st.sampled_from([0, 2000]))
def test_the_unit_of_a_covariate(method, seed, scale, shift):
    frame = workers(1500, seed)
    here, there = (
        results_of(data, PERIODS, method, ON_PERIODS[method]).query("term != 'z'")
        for data in (frame, frame.assign(z=(frame.z + shift) * scale))
    )
    assert_same(here, there, rtol=1e-5)


@pytest.mark.parametrize("rule", ["a", "a + 0", "where(sick, a, a)", "cum(a) - cum(a, 1)", "same"])
@pytest.mark.parametrize("method", ["weighted_km", "gformula"])
@few
@given(seed=seeds, truncate=st.booleans())
def test_a_rule_that_changes_nothing(method, rule, seed, truncate):
    options = ON_PERIODS[method] | {"strategies": {"same": {"a": rule}}}
    if method == "weighted_km":
        options["weights"] = [EXPOSURE, {**LOSS, "numerator": "a"}]
        options |= {"truncate": [0.1, 0.9]} if truncate else {}
    results = results_of(workers(300, seed), {**PERIODS, "derive": {"same": "1 - (1 - a)"}}, method, options)
    assert_allclose(pick(results, "risk_difference"), 0, atol=1e-12)


@few
@given(seed=seeds)
def test_a_rule_that_changes_nothing_in_a_weighted_standardization(seed):
    weights = [{"exposure": "a", "model": "z"}]
    options = {"event": "event", "model": "a + t", "strategies": {"same": {"a": "a"}}, "weights": weights}
    assert not pick(
        results_of(people(seed=seed), SPELLS, "standardization", options), "risk_difference"
    ).any()


@pytest.mark.parametrize("method", ["weighted_km", "gformula"])
@few
@given(seed=seeds, order=st.permutations(["event", "lost", "third"]), blanks=st.booleans())
def test_the_order_of_causes(method, seed, order, blanks):
    frame = workers(900, seed, periods=4)
    frame = frame.assign(third=frame.event * (frame.id % 2), event=frame.event * (1 - frame.id % 2))

    def risks(data, causes):
        options = {"event": causes[0], "competing": causes[1:]}
        if method == "gformula":
            options = {"outcomes": [{"name": cause, "model": "C(t)"} for cause in causes]}
        return results_of(data, PERIODS, method, options).sort_values(["quantity", "outcome", "time"])

    coded = frame.assign(event=frame.event.mask(blanks & (frame.lost == 1)))
    assert_same(risks(frame, ["event", "lost", "third"]), risks(coded, order))


ON_SPELLS = {
    "cox": {"event": "event", "model": "a + z", "robust": True},
    "weibull": {"event": "event", "model": "a + z", "robust": True},
    "weighted_km": {"event": "event", "by": "a", "times": [2, 4]},
    "standardization": {"event": "event", "model": "a + z + t", "strategies": NEVER},
    "gformula": {"outcomes": [{"name": "event", "model": "a + z + t"}], "strategies": NEVER},
    "snaftm": {"event": "event", "exposure": {"name": "a", "model": "z"}, "follow_up_end": "end"},
    "sncftm": {"event": "event", "exposure": {"name": "a", "model": "z"}, "follow_up_end": "end"},
}


@pytest.mark.parametrize("method", ON_SPELLS)
@few
@given(seed=seeds)
def test_spells_cut_in_two(method, seed):
    whole = people(800, seed).assign(entry=0.0, end=lambda f: f.time.where(f.event == 0, 12))
    cut = np.floor(np.random.default_rng(seed).random(len(whole)) * whole.time)
    halves = pd.concat([whole.assign(time=cut, event=0)[cut > 0], whole.assign(entry=cut)])
    shape = {**SPELLS, "entry": "entry"}
    assert_same(*(results_of(frame, shape, method, ON_SPELLS[method]) for frame in (whole, halves)))
