import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.analysis.streams import Stream
from cohortq.study.preparation import prepare_study
from support.studies import PERIODS, SPELLS, copies, estimator, noted, people, pick, spec, workers

WEIGHTS = [
    {
        "exposure": "a",
        "model": "lag(a) + sick",
        "numerator": "lag(a)",
        "by": "site",
        "truncate": [0.02, 0.98],
    },
    {"censoring": "lost", "model": "sick + z"},
    {"exposure": "dose", "model": "sick + z", "numerator": "z", "where": "t == 2"},
]
STANDARDIZED = {"method": "standardization", "strategies": {"none": {"a": 0}}}
NESTED = {"exposure": {"name": "a", "model": "lag(a) + sick + z"}, "weights": WEIGHTS[1:2]}
CASES = {
    "ties": (people(), SPELLS, {"model": "a + z", "strata": "group"}),
    "levels": (people(), SPELLS, {"model": "group", "weights": [{"exposure": "group", "model": "z"}]}),
    "separated": (
        people(),
        SPELLS,
        {"model": "a", "weights": [{"exposure": "a", "model": "z + I(a * (z > 1))"}]},
    ),
    "periods": (workers(), PERIODS, {"model": "cum(a)", "weights": WEIGHTS, "truncate": [0, 0.99]}),
    "curves": (people(), SPELLS, {"model": "a * t + z", "times": [3, 9], **STANDARDIZED}),
    "weibull": (
        workers(),
        PERIODS,
        {"method": "weibull", "model": "cum(a)", "strata": "site", "weights": WEIGHTS[:2]},
    ),
    "kaplan-meier": (
        workers(),
        PERIODS,
        {"method": "weighted_km", "strategies": {"none": {"a": 0}}, "weights": WEIGHTS[:2]},
    ),
    "snaftm": (workers(600), PERIODS, {"method": "snaftm", "psi_range": [-1, 1.5], **NESTED}),
    "sncftm": (workers(600), PERIODS, {"method": "sncftm", **NESTED}),
    "weighted curves": (
        workers(),
        PERIODS,
        {"method": "standardization", "model": "t + z", "weights": WEIGHTS},
    ),
}


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_counts_equal_copies_of_people(case, seed):
    frame, shape, options = CASES[case]
    n = frame.id.nunique()
    counts = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n)).astype(float)
    resampled = estimator(frame, shape, **options).resample(counts, None).estimate
    copied = estimator(copies(frame, counts), shape, **options).estimate(Stream(0, "", 0, "")).estimate
    assert_allclose(resampled, copied[: len(resampled)], rtol=1e-8, atol=1e-8)


def study(frame, shape, bootstrap, **options):
    return {**spec(shape, **options), "seed": 5, "bootstrap": bootstrap}


def test_people_at_risk_are_drawn_within_their_strata():
    frame = workers()
    source = study(frame, {**PERIODS, "where": "id > 50"}, {"strata": ["site"]}, model="a")
    resampler = prepare_study(source, data=frame).plan.resampler
    counts = np.array([resampler.counts(Stream(0, "", k, "data").generator()) for k in range(2000)])
    site = frame.groupby("id").site.first()
    assert not counts[:, :50].any()
    for name, size in site[50:].value_counts().items():
        assert (counts[:, site == name].sum(axis=1) == size).all()
    assert_allclose(counts[:, 50:].mean(axis=0), 1, atol=0.1)
    assert_allclose(counts[:, 50:].var(), 1, atol=0.03)


def test_a_stratum_must_be_fixed():
    with pytest.raises(InputError, match=r"bootstrap\.strata: 'sick' changes within a person"):
        noted(workers(), study(workers(), PERIODS, {"strata": "sick"}, model="a"))


@pytest.mark.parametrize("interval", ["percentile", "normal"])
def test_intervals_come_from_the_replicates(interval):
    source = study(people(), SPELLS, {"replicates": 600, "interval": interval, "level": 0.9}, model="a")
    results, _ = noted(people(), source)
    draws = prepare_study(source, data=people()).plan.run("", 1, 600).values[:, 0, 0]
    point, _ = noted(people(), source, **{"bootstrap.replicates": 0})
    assert list(results.estimate) == list(point.estimate)
    assert_allclose(results.se[0], draws.std(ddof=1), rtol=1e-12)
    assert_allclose(results.se[0], point.se[0], rtol=0.1)
    normal = point.estimate[0] + np.array([-1, 1]) * 1.6448536269514722 * draws.std(ddof=1)
    bounds = np.quantile(draws, [0.05, 0.95]) if interval == "percentile" else normal
    assert_allclose(results[["lower", "upper"]][:2], [bounds, np.exp(bounds)], rtol=1e-5)


def test_results_depend_on_neither_row_order_nor_other_analyses_nor_chunks():
    frame, source = workers(), study(workers(), PERIODS, {"replicates": 30}, model="a + z")
    alone, _ = noted(frame, source)
    more = {**source, "analyses": {"other": {"like": "it", "model": "sick"}, **source["analyses"]}}
    together, _ = noted(frame.sample(frac=1, random_state=0), more)
    pd.testing.assert_frame_equal(
        together[together.analysis == "it"].reset_index(drop=True), alone, check_exact=True
    )
    plan = prepare_study(source, data=frame).plan
    assert np.array_equal(plan.run("", 1, 30).values[17:], plan.run("", 18, 13).values)
    assert not noted(frame, source, seed=6)[0].equals(alone)


def test_a_resample_without_the_reference_level_fails_for_that_factor_alone():
    frame = people()
    frame.loc[frame.index[(frame.event == 1) & (frame.time == 5)][:2], "group"] = "few"
    source = study(frame, SPELLS, {"replicates": 200}, model="z + group", proportionality=False)
    results, notes = noted(frame, source)
    resampler, rare = prepare_study(source, data=frame).plan.resampler, frame.group == "few"
    without = sum(
        not resampler.counts(Stream(5, "", k, "data").generator())[rare].any() for k in range(1, 201)
    )
    assert without > 10
    assert list(pick(results, "log_hr", "failed")) == [0, without, without, without]
    assert (results.replicates + results.failed == 200).all()
    assert f"{without} of 200 replicates failed" in notes and "cannot be estimated" in notes


@pytest.mark.parametrize(
    "options",
    [
        {
            "method": "gformula",
            "event": None,
            "outcomes": [{"name": "event", "model": "a + t"}],
            "times": [3],
        },
        {"method": "standardization", "model": "a + t", "times": [3]},
        {"method": "sdr", "model": "a", "times": [3]},
        {"method": "target_trials", "treatment": "a", "eligible": "t == 0", "model": "arm", "times": [3]},
        {"method": "sncftm", "exposure": {"name": "a", "model": "z"}, "follow_up_end": "end", "times": [3]},
    ],
    ids=lambda options: options["method"],
)
def test_spells_are_resampled_alike_when_the_last_people_are_left_out(options):
    frame = people().assign(end=lambda f: f.time.where(f.event == 0, 12))
    analysis = {key: value for key, value in ({"event": "event"} | options).items() if value is not None}
    source = {
        "data": SPELLS | {"where": "id <= 290"},
        "bootstrap": {"replicates": 5},
        "analyses": {"it": analysis},
    }
    assert_allclose(noted(frame, source)[0].se, noted(frame[frame.id <= 290], source)[0].se)
