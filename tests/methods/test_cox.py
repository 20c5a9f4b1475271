import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from cohortq import EstimationError, InputError
from cohortq.kernels.cox import partial_likelihood, prepare
from cohortq.models.hazards import CoxModel, build_risk_sets
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, workers


def test_three_people_on_paper():
    """Deaths in the order x = 1, 0, 1. With r = exp(b) the likelihood is r / (2r + 1) * 1 / (r + 1).

    Its logarithm's derivative is 1 - 2r / (2r + 1) - r / (r + 1), which is 0 where 2r^2 = 1.
    """
    frame = pd.DataFrame({"id": [1, 2, 3], "time": [1, 2, 3], "event": 1, "x": [1, 0, 1]})
    results, r = analyse(frame, SPELLS, model="x"), math.sqrt(0.5)
    se = (2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2) ** -0.5
    assert_allclose(pick(results, "hr"), r, rtol=1e-10)
    assert_allclose(pick(results, "log_hr", "se"), se, rtol=1e-10)
    assert_allclose(pick(results, "hr", "upper"), r * math.exp(1.959963984540054 * se), rtol=1e-10)


@pytest.mark.parametrize(("ties", "ratio"), [("breslow", 2.0), ("efron", math.sqrt(6))])
def test_tied_deaths_on_paper(ties, ratio):
    """x = 1 and x = 0 die together, and another x = 0 survives.

    Breslow: r / (r + 2)^2, highest at r = 2. Efron: r / ((r + 2)(r + 3) / 2), highest at r^2 = 6.
    """
    frame = pd.DataFrame({"id": [1, 2, 3], "time": [1, 1, 2], "event": [1, 1, 0], "x": [1, 0, 0]})
    assert_allclose(pick(analyse(frame, SPELLS, model="x", ties=ties), "hr"), ratio, rtol=1e-10)


def test_nobody_is_at_risk_at_their_own_entry():
    frame = pd.DataFrame(
        {"id": [1, 2, 3, 4], "from": [0, 0, 0, 3], "time": [1, 2, 3, 4], "event": [1, 1, 1, 0]}
    )
    results = analyse(frame.assign(x=[1, 0, 1, 5]), {**SPELLS, "entry": "from"}, model="x")
    assert_allclose(pick(results, "hr"), math.sqrt(0.5), rtol=1e-10)


def test_a_known_hazard_ratio_is_recovered_with_its_coverage():
    random, estimates, covered = np.random.default_rng(1), [], []
    for _ in range(200):
        x, entry = random.normal(size=400), random.uniform(0, 1, 400)
        time = random.weibull(2, 400) * np.exp(-0.7 * x / 2)
        frame = pd.DataFrame({"x": x, "entry": entry, "time": time.clip(max=1.5), "event": time < 1.5})
        results = analyse(frame[time > entry], {"entry": "entry", "exit": "time"}, model="x")
        estimates.append(results.estimate[0])
        covered.append(results.lower[0] < 0.7 < results.upper[0])
    assert abs(np.mean(estimates) - 0.7) < 0.02
    assert 0.91 <= np.mean(covered) <= 0.99


def slow_likelihood(beta, x, entry, exit, event, stratum, weight):
    risk, total = weight * np.exp(x @ beta), 0.0
    for group, time in set(zip(stratum[event], exit[event], strict=True)):
        dying = event & (exit == time) & (stratum == group)
        others = risk[(entry < time) & (time <= exit) & (stratum == group) & ~dying].sum()
        left = 1 - np.arange(dying.sum()) / dying.sum()
        total += (
            weight[dying] @ (x[dying] @ beta)
            - weight[dying].mean() * np.log(others + left * risk[dying].sum()).sum()
        )
    return total


@given(st.integers(0, 10**6), st.integers(2, 40), st.sampled_from([0, 3, 40]))
def test_the_kernel_equals_the_definition_however_unequal_the_weights(seed, n, decades):
    random = np.random.default_rng(seed)
    entry = random.integers(0, 8, n).astype(float)
    exit, event, stratum = entry + random.integers(1, 9, n), random.random(n) < 0.6, random.integers(0, 2, n)
    x, beta, weight = random.normal(size=(n, 2)), random.normal(size=2), np.ones(n)
    weight[~event] = 10 ** random.uniform(0, decades, (~event).sum())
    assume(event.any())
    problem = prepare(x.T.copy(), build_risk_sets(entry, exit, event, stratum), np.ones(n), weight, True)

    def kernel(beta):
        score, information = np.zeros(2), np.zeros((2, 2))
        return partial_likelihood(problem, beta, score, information, np.zeros(2)), score, information

    value, score, information = kernel(beta)
    assert_allclose(
        value, slow_likelihood(beta, x, entry, exit, event, stratum, weight), rtol=1e-10, atol=1e-10
    )
    for j, nudge in enumerate(np.eye(2) * 1e-5):
        above, below = kernel(beta + nudge), kernel(beta - nudge)
        assert_allclose(score[j], (above[0] - below[0]) / 2e-5, atol=1e-5)
        assert_allclose(information[j, : j + 1], -((above[1] - below[1]) / 2e-5)[: j + 1], atol=1e-5)


@given(st.integers(0, 1000), st.sampled_from([1e-8, 1.0, 1e8]), st.sampled_from([0.0, 2000.0]))
def test_row_order_and_units_change_nothing(seed, scale, shift):
    frame = workers(80, 1)
    moved = frame.sample(frac=1, random_state=seed).assign(z=lambda f: (f.z + shift) * scale)
    before, after = (pick(analyse(data, PERIODS, model="z + lag(a)"), "log_hr") for data in (frame, moved))
    assert_allclose(after * [scale, 1], before, rtol=1e-8)


def test_periods_and_spells_are_the_same_follow_up():
    frame = people()
    long = frame.loc[frame.index.repeat(frame.time)].assign(t=lambda f: f.groupby("id").cumcount())
    long["event"] *= long.t == long.time - 1
    a, b = (analyse(*data, model="a + z", robust=True) for data in ((frame, SPELLS), (long, PERIODS)))
    pd.testing.assert_frame_equal(a, b, rtol=1e-9)


def test_an_aliased_term_is_dropped_and_named():
    results, notes = noted(workers(), spec(PERIODS, model="a + z + I(2 * a - z) + t"))
    assert list(pick(results, "hr", "term")) == ["a", "z"]
    assert "drops 'I(2 * a - z)', 't'" in notes
    assert_allclose(results.estimate, analyse(workers(), PERIODS, model="a + z").estimate, rtol=1e-9)


@pytest.mark.parametrize("n", [40, 300, 30_000])
@pytest.mark.parametrize(
    ("model", "term"),
    [
        ("z + I(event == 0 and id % 3 == 0)", "'I(event == 0 and id % 3 == 0)' is infinite"),
        ("z + I(time == 1 and event == 1)", "'I(time == 1 and event == 1)' is infinite"),
        ("I(time - event / 2)", "'I(time - event / 2)' is infinite"),
        ("I(0 * z + 3)", "'I(0 * z + 3)' cannot be estimated"),
    ],
)
def test_no_finite_estimate_is_a_failure_that_names_the_term(model, term, n):
    with pytest.raises(EstimationError) as error:
        analyse(people(n), SPELLS, model=model)
    assert f"of {term}" in str(error.value) or f"it: {term}" in str(error.value)


def test_a_missing_outcome_censors_in_that_period():
    frame = workers()
    unknown = frame.assign(event=frame.event.mask((frame.t == 4) & (frame.id % 2 == 0)))
    results, notes = noted(unknown, spec(PERIODS, model="a + z"))
    gone = frame.id.isin(unknown.id[unknown.event.isna()]) & (frame.t >= 4)
    assert_allclose(results.estimate, analyse(frame[~gone], PERIODS, model="a + z").estimate, rtol=1e-12)
    assert f"missing for {unknown.event.isna().sum()} people" in notes


def test_a_missing_covariate_is_an_error_unless_complete_cases_are_asked_for():
    frame = people()
    frame.loc[[4, 9, 20], "z"] = np.nan
    with pytest.raises(
        InputError, match=r"z is missing on 3 rows \(first data row 5, id 5\).*complete_cases"
    ):
        analyse(frame, SPELLS, model="a + z")
    weights = [{"exposure": "a", "model": "z"}]
    results, notes = noted(frame, spec(SPELLS, model="a", weights=weights, complete_cases=True))
    assert_allclose(results.estimate, analyse(frame.dropna(), SPELLS, model="a", weights=weights).estimate)
    assert "3 rows of 3 people left out, of 300" in notes


@pytest.mark.parametrize("place", ["analysis", "where", "at_risk"])
def test_histories_see_the_rows_that_a_condition_leaves_out(place):
    frame = workers()
    kept = frame.assign(total=frame.groupby("id").a.cumsum()).query("t >= 3")
    shape, options = (
        (PERIODS, {"where": "t >= 3"}) if place == "analysis" else ({**PERIODS, place: "t >= 3"}, {})
    )
    results = analyse(frame, shape, model="cum(a)", **options)
    assert_allclose(results.estimate, analyse(kept, PERIODS, model="total").estimate, rtol=1e-12)


def test_an_outlier_with_no_risk_is_no_infinite_coefficient():
    frame = people()
    outlier = frame.index[frame.event == 0][0]
    options = {"model": "z", "proportionality": False}
    results = analyse(frame.assign(z=frame.z.mask(frame.index == outlier, -9999)), SPELLS, **options)
    assert_allclose(
        results.estimate, analyse(frame.drop(index=outlier), SPELLS, **options).estimate, rtol=1e-8
    )


def test_the_terms_without_an_estimate_are_those_along_which_the_likelihood_never_falls():
    """A linear program finds the directions in which each death ranks first in its risk set."""
    random, several = np.random.default_rng(0), 0
    for _ in range(400):
        n = random.integers(12, 40)
        x = random.integers(0, [[3], [2], [2]], (3, n)).astype(float)
        exit = random.exponential(size=n) * np.exp(-random.choice([0.5, 3, 6], 3) @ x)
        event = exit <= np.quantile(exit, 0.3)
        model = CoxModel(
            x.copy(), build_risk_sets(np.zeros(n), exit.argsort().argsort() + 1.0, event), efron=True
        )
        maximum = model.fit(np.ones(n), np.ones(n)).maximum
        if not maximum.converged or maximum.aliased.any():
            continue
        gaps = np.unique(
            np.hstack([x[:, exit >= exit[i]] - x[:, [i]] for i in np.flatnonzero(event)]).T, axis=0
        )
        free = [
            any(linprog(way, gaps, np.zeros(len(gaps)), bounds=(-1, 1)).fun < -1e-6 for way in (unit, -unit))
            for unit in np.eye(3)
        ]
        assert maximum.infinite.tolist() == free
        several += sum(free) > 1
    assert several > 50
