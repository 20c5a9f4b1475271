"""Intervals that would be too narrow, and diagnostics that would reassure falsely."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cohortq.analysis.streams import Stream
from cohortq.results.intervals import bootstrap_interval
from cohortq.results.vocabulary import quantity
from cohortq.spec.schema import Bootstrap
from cohortq.study.preparation import prepare_study
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, warned, workers


def with_one_event_in_a_group():
    frame = people()
    rare = frame.index.isin([*frame.index[frame.event == 1][:1], *frame.index[frame.event == 0][:15]])
    return frame.assign(rare=rare.astype(int))


@pytest.mark.parametrize("interval", ["percentile", "normal"])
@pytest.mark.parametrize(
    ("ratio", "end", "options"),
    [
        ("hr", "lower", {"method": "cox", "event": "event"}),
        ("rr", "lower", {"method": "poisson", "outcome": "event"}),
        ("time_ratio", "upper", {"method": "weibull", "event": "event"}),
    ],
)
def test_an_infinite_coefficient_sorts_to_its_end(ratio, end, options, interval):
    frame = with_one_event_in_a_group()
    bootstrap = {"replicates": 60, "interval": interval}
    study = {"data": SPELLS, "bootstrap": bootstrap, "analyses": {"it": {"model": "z + rare", **options}}}
    results, notes = noted(frame, study)
    plan, only_case = prepare_study(study, data=frame).plan, (frame.rare * frame.event).argmax()
    without = sum(plan.counts(replicate)[only_case] == 0 for replicate in range(1, 61))
    assert f"infinite in {without} of 60 resamples" in notes and "open there" in notes
    assert pick(results, f"log_{ratio}", end, term="rare") == (-np.inf if end == "lower" else np.inf)
    assert pick(results, ratio, end, term="rare") == (0 if end == "lower" else np.inf)
    assert np.isfinite([pick(results, ratio, limit, term="z") for limit in ("lower", "upper")]).all()
    assert not results.failed.any()


def test_a_few_infinite_resamples_move_a_percentile_by_their_number():
    draws = np.append(np.arange(98.0), [np.inf] * 3)
    found = bootstrap_interval(50, draws, quantity("log_hr"), Bootstrap(level=0.9))
    assert (found["lower"], found["upper"]) == pytest.approx((5, 95)) and np.isnan(found["se"])


def test_a_risk_ratio_is_infinite_where_a_resample_has_no_event_in_the_reference():
    frame = with_one_event_in_a_group()
    study = spec(SPELLS, method="weighted_km", by="rare", reference="rare=1", times=[8])
    results, _ = noted(frame, study | {"bootstrap": {"replicates": 60}})
    assert pick(results, "risk_ratio", "upper") == np.inf and pick(results, "risk_ratio", "failed") == 0


@pytest.mark.parametrize("method", ["snaftm", "sncftm"])
def test_a_root_beyond_the_range_sorts_to_its_end(method):
    exposure = {"name": "a", "model": "sick + lag(a)"}
    options = {"method": method, "exposure": exposure, "weights": [{"censoring": "lost", "model": "sick"}]}
    frame = workers(2500, staggered=False)
    (psi,) = pick(analyse(frame, PERIODS, **options), "psi")
    study = spec(PERIODS, **options, psi_range=[psi - 1, psi + 0.02]) | {"bootstrap": {"replicates": 40}}
    results, notes = noted(frame, study)
    assert pick(results, "psi", "upper") == np.inf and psi - 1 < pick(results, "psi", "lower") < psi
    assert "beyond `psi_range`" in notes


def lone_entrant():
    frame = people().assign(entry=lambda f: 45 + f.id % 5, exit=lambda f: f.entry + f.time)
    frame.loc[0, ["entry", "exit", "event"]] = 44, 45, 1
    return frame


@pytest.mark.parametrize(
    "options",
    [
        {"method": "weighted_km", "event": "event"},
        {"method": "standardization", "event": "event", "model": "t"},
        {"method": "gformula", "outcomes": [{"name": "event", "model": "t"}]},
    ],
)
def test_a_curve_that_rests_on_one_early_entrant_is_warned_of(options):
    study = {"data": {"id": "id", "entry": "entry", "exit": "exit"}, "analyses": {"it": options}}
    assert "at 45, with only 1 person at risk, it loses 100%" in warned(lone_entrant(), study)
    assert "very few people" not in warned(lone_entrant()[1:], study)


@pytest.mark.parametrize("replicates", [0, 30])
def test_a_risk_of_0_or_1_has_no_interval(replicates):
    frame = people().assign(event=lambda f: (f.time > 1).astype(int))
    study = spec(SPELLS, method="weighted_km", times=[1, 2, 12]) | {"bootstrap": {"replicates": replicates}}
    results, _ = noted(frame, study)
    assert pick(results, "risk")[[0, 2]] == pytest.approx([0, 1])
    assert list(np.isnan(pick(results, "risk", "lower"))) == [True, False, True]


def test_a_shape_has_its_interval_on_the_log_scale():
    frame = people(40).assign(entry=lambda f: 60 + f.id, exit=lambda f: f.entry + f.time)
    results = analyse(frame, {"id": "id", "entry": "entry", "exit": "exit"}, method="weibull", model="a")
    shape, se, lower, upper = (
        pick(results, "shape", column) for column in ("estimate", "se", "lower", "upper")
    )
    assert shape - 1.96 * se < 0
    assert_allclose([lower, upper], shape * np.exp(np.outer([-1.959964, 1.959964], se / shape)), rtol=1e-6)


def test_coverage_is_over_the_replicates_that_have_an_interval():
    strategies = {"never": {"x": 0}, "always": {"x": 1}}
    simulation = {
        "generator": "declared",
        "replicates": 80,
        "periods": 2,
        "truth_n": 20_000,
        "parameters": {"n": 60},
        "baseline": [{"name": "x", "bernoulli": 0.5}],
        "outcomes": [{"name": "event", "hazard": "0.25 - 0.21 * x"}],
    }
    study = spec({}, method="weighted_km", strategies=strategies, reference="never", times=[2])
    study["simulation"] = simulation
    results, notes = noted(None, study)
    batch = prepare_study(study).plan.run("base", 1, 80)
    _, _, lower, upper = batch.values[:, [key.quantity for _, key in batch.rows].index("risk_ratio")].T
    has, truth = ~np.isnan(lower), pick(results, "risk_ratio", "truth")
    assert 0 < (~has).sum() < 20 and f"has no interval in {(~has).sum()} of 80 replicates" in notes
    assert pick(results, "risk_ratio", "coverage") == ((lower <= truth) & (truth <= upper))[has].mean()


@pytest.mark.parametrize("method", ["snaftm", "sncftm"])
def test_an_exposure_that_is_decided_once_counts_once_however_time_is_cut(method):
    frame = (
        people(1500)
        .assign(end=12, event=lambda f: f.event * (f.time <= 4))
        .assign(time=lambda f: f.time.where(f.event == 1, 12))
    )
    options = {"method": method, "exposure": {"name": "a", "model": "z"}, "psi_range": [-1, 3]}
    spells = analyse(frame, SPELLS, **options)
    rows = frame.loc[frame.index.repeat(frame.time)].assign(t=lambda f: f.groupby("id").cumcount())
    rows["event"] *= rows.t + 1 == rows.time
    first_only = {**options, "exposure": {"name": "a", "model": "z", "where": "t == 0"}}
    for periods in (analyse(rows, PERIODS, **options), analyse(rows, PERIODS, **first_only)):
        for column in ("estimate", "lower", "upper") if method == "snaftm" else ("estimate",):
            assert_allclose(
                pick(periods, "psi", column), pick(spells, "psi", column), rtol=1e-6, equal_nan=False
            )


def test_the_test_of_an_exposure_decided_once_is_that_of_one_row_a_person():
    frame = people(1500).assign(time=lambda f: np.where(f.event * (f.time <= 4), f.time - 0.5 + f.z / 9, 4))
    frame["event"] = (frame.time < 4).astype(int)
    results = analyse(frame, SPELLS, method="snaftm", exposure={"name": "a", "model": "z"})

    def wald(psi):
        bound = 4 * min(1, np.exp(psi))
        delta = np.where(frame.event, np.minimum(frame.time * np.exp(psi * frame.a), bound), bound)
        return (
            sm.Logit(frame.a, sm.add_constant(frame[["z"]].assign(delta=delta)))
            .fit(disp=False)
            .tvalues["delta"]
        )

    limits = [pick(results, "psi", column)[0] for column in ("lower", "estimate", "upper")]
    assert_allclose(np.abs(list(map(wald, limits))), [1.959964, 0, 1.959964], atol=1e-4)


def standardised_gap(frame, weight):
    means = [np.average(frame.z[frame.a == level], weights=weight[frame.a == level]) for level in (0, 1)]
    return abs(means[1] - means[0]) / frame.z.std(ddof=0)


def test_balance_is_that_of_the_final_weights():
    frame = people(1000)
    chance = sm.Logit(frame.a, sm.add_constant(frame.z)).fit(disp=False, tol=1e-12).predict()
    weight = pd.Series(np.where(frame.a, 1 / chance, 1 / (1 - chance)))
    entry = {"exposure": "a", "model": "z"}
    cases = [
        ({"weights": [entry]}, weight),
        ({"weights": [entry], "truncate": [0.3, 0.7]}, weight.clip(*weight.quantile([0.3, 0.7]))),
        ({"weights": [{**entry, "numerator": "z"}]}, weight * 0 + 1),
    ]
    for options, final in cases:
        results, notes = noted(frame, spec(SPELLS, model="a", **options))
        assert_allclose(pick(results, "weighted_imbalance"), standardised_gap(frame, final), atol=1e-8)
        assert ("truncation raises the imbalance of 'z'" in notes) == ("truncate" in options)


@pytest.mark.parametrize("replicates", [0, 40])
def test_a_monte_carlo_error_that_is_not_small_is_warned_of(replicates):
    frame = workers(400, staggered=False).assign(sick=lambda f: np.maximum(f.event, f.sick * (f.dose > 2.5)))
    analysis = {
        "method": "gformula",
        "first_period": "simulated",
        "variables": [{"name": "sick", "type": "binary", "model": "1"}],
        "outcomes": [{"name": "event", "model": "sick", "where": "sick == 1"}],
        "times": [8],
    }
    study = {"data": PERIODS, "bootstrap": {"replicates": replicates}, "analyses": {"it": analysis}}
    few = warned(frame, study, **{"analyses.it.samples": 1})
    assert int(re.search(r"Monte Carlo error of risk under 'natural' at 8 is (\d+)%", few)[1]) > 25
    assert "Monte Carlo" not in warned(frame, study, **{"analyses.it.samples": 40_000})


def test_a_truth_that_is_too_rough_is_warned_of():
    simulation = {"generator": "nonpositivity", "replicates": 20}
    study = spec({}, model="exposure") | {"simulation": simulation}
    assert "Raise `truth_n`" in warned(None, study, **{"simulation.truth_n": 1000})
    assert not warned(None, study, **{"simulation.truth_n": 200_000})


def test_a_resample_keeps_an_infinite_value_and_the_full_data_do_not():
    frame = with_one_event_in_a_group()
    prepared = prepare_study(spec(SPELLS, model="rare"), data=frame).plan.methods["it"].reference
    counts = 1.0 - (frame.rare * frame.event).to_numpy()
    assert list(prepared.resample(counts, None).estimate) == [-np.inf, 0]
    without = prepare_study(spec(SPELLS, model="rare"), data=frame[counts > 0]).plan.methods["it"].reference
    assert "is infinite" in without.estimate(Stream(0, "", 0, "")).failure
