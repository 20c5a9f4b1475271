"""Sampling weights, clusters and split spells, in every method that honours them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.methods import METHODS
from cohortq.study.preparation import generated_data, prepare_study
from cohortq.study.replay import Replay
from cohortq_service.display import are_diagnostics
from support.reference import PEOPLE, assert_as_in_r
from support.studies import PERIODS, SPELLS, analyse, copies, noted, people, pick, spec, warned, workers

LOSS = {"censoring": "lost", "model": "sick"}
EXPOSURE = {"exposure": "a", "model": "sick + lag(a) + z", "numerator": "lag(a)"}
NEVER = {"never": {"a": 0}}
NESTED = {"event": "event", "exposure": {"name": "a", "model": "sick + lag(a) + z"}, "weights": [LOSS]}
ONE_ROW = {"id": "id"}
TOGETHER = PERIODS | {"where": "first(t) == 0"}
SEQUENTIAL = {
    "event": "event",
    "model": "a + sick + z",
    "strategies": NEVER,
    "weights": [EXPOSURE, LOSS],
    "times": [2, 4],
}
TRIALS = {"event": "event", "treatment": "a", "eligible": "lag(a) == 0", "model": "arm + followup + sick + z"}
TRIALS |= {"per_protocol": True, "weights": [EXPOSURE, LOSS], "times": [3]}
# Each method, with a shape of data and its options. Nothing in them is drawn at random, or counts ties.
EVERY_METHOD = {
    "cox": (PERIODS, {"event": "event", "model": "a + z", "weights": [EXPOSURE, LOSS], "ties": "breslow"}),
    "weibull": (PERIODS, {"event": "event", "model": "a + z", "robust": True}),
    "poisson": (PERIODS, {"outcome": "event", "model": "a + z", "weights": [LOSS]}),
    "logistic": (PERIODS, {"outcome": "sick", "model": "lag(a) + z"}),
    "linear": (PERIODS, {"outcome": "dose", "model": "a", "weights": [EXPOSURE]}),
    "rates": (PERIODS, {"event": "event", "model": "z", "excess": "a", "by": "a", "weights": [LOSS]}),
    "weighted_km": (
        PERIODS,
        {"event": "event", "strategies": NEVER, "weights": [EXPOSURE, LOSS], "rmst_from": 0},
    ),
    "standardization": (
        PERIODS,
        {"event": "event", "model": "z + t", "weights": [LOSS], "subgroups": "site"},
    ),
    "standardization/means": (ONE_ROW, {"outcome": "dose", "model": "a * z", "strategies": NEVER}),
    "gformula": (
        PERIODS,
        {
            "outcomes": [
                {"name": "event", "model": "z + t"},
                {"name": "dose", "type": "normal", "at": 5, "model": "z"},
            ],
            "strategies": {"lower": {"z": "z - 1"}},
            "weights": [LOSS],
        },
    ),
    "snaftm": (PERIODS, NESTED | {"times": [2], "follow_up_end": 8}),
    "snaftm/modified": (PERIODS, NESTED | {"modifiers": "I(z > 0)"}),
    "sncftm": (PERIODS, NESTED),
    "ice": (TOGETHER, SEQUENTIAL),
    "ltmle": (TOGETHER, SEQUENTIAL),
    "sdr": (TOGETHER, SEQUENTIAL),
    "target_trials": (PERIODS, TRIALS),
    "sace": (ONE_ROW, {"outcome": "sick", "model": "a", "censoring": [{"name": "lost", "model": "z + a"}]}),
}


def results_of(case, frame, **design):
    shape, options = EVERY_METHOD[case]
    frame = frame if "time" in shape else frame[frame.t == frame.groupby("id").t.transform("min")]
    study = {"data": shape | design, "analyses": {"it": {"method": case.split("/")[0], **options}}}
    results = noted(frame, study)[0]
    return results[~are_diagnostics(results)]


def assert_same(one, other, columns):
    assert list(one.quantity) == list(other.quantity) and one.estimate.notna().any()
    assert_allclose(one[columns], other[columns], rtol=2e-6, atol=1e-9)


def test_every_method_is_here():
    assert {case.split("/")[0] for case in EVERY_METHOD} == set(METHODS)


@pytest.mark.parametrize("case", EVERY_METHOD)
def test_a_sampling_weight_stands_for_so_many_people_whatever_its_unit(case):
    frame = workers(1500, seed=3)
    counts = 1 + (frame.groupby("id").sick.mean() > 0.3) * 2
    weighted = results_of(case, frame.assign(sw=frame.id.map(counts) * 1234.5), sampling_weight="sw")
    assert_same(weighted, results_of(case, copies(frame, counts)), ["estimate"])
    assert not np.allclose(weighted.estimate, results_of(case, frame).estimate, rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize("case", EVERY_METHOD)
def test_twins_in_one_cluster_know_no_more_than_one_of_them(case):
    frame = workers(1500, seed=3)
    twins = pd.concat([frame.assign(family=frame.id), frame.assign(family=frame.id, id=9000 - frame.id)])
    assert_same(
        results_of(case, twins, cluster="family"),
        results_of(case, frame, cluster="id"),
        ["estimate", "se", "lower", "upper"],
    )


@pytest.mark.parametrize(
    ("case", "design"),
    [
        ("sampled", {"sampling_weight": "sw"}),
        ("clustered", {"cluster": "plant"}),
        ("both", {"sampling_weight": "sw", "cluster": "plant"}),
    ],
)
def test_cox_as_in_r(case, design):
    assert_as_in_r(analyse(PEOPLE, SPELLS | design, model="a + z"), "log_hr", case)


def test_weibull_and_a_curve_as_in_r():
    shape = SPELLS | {"sampling_weight": "sw", "cluster": "plant"}
    assert_as_in_r(
        analyse(PEOPLE, shape, method="weibull", model="a + z"), "log_time_ratio", "both_weibull", 1e-5
    )
    assert_as_in_r(analyse(PEOPLE, shape, method="weighted_km", times=[3, 8]), "risk", "both_curve")


def test_a_weighted_mean_in_clusters_on_paper():
    """Weights 1, 1, 2, 4 on 0, 4, 2, 6 have the mean 4. The two clusters' sums of w (y - 4) are -4 and 4.

    So the variance is (16 + 16) / 8^2.
    """
    frame = pd.DataFrame({"y": [0, 4, 2, 6], "w": [1, 1, 2, 4], "plant": ["a", "a", "b", "b"]})
    study = {
        "data": {"sampling_weight": "w", "cluster": "plant"},
        "analyses": {"it": {"method": "linear", "outcome": "y", "model": "1"}},
    }
    results, notes = noted(frame, study)
    assert_allclose(results[["estimate", "se"]].iloc[0], [4, 0.5**0.5])
    assert "only 2 clusters" in notes


def test_a_simulated_gformula_averages_by_the_sampling_weights():
    frame = workers(1500, seed=1, staggered=False)
    counts = 1 + (frame.groupby("id").z.first() > 0) * 3
    options = {
        "method": "gformula",
        "variables": [{"name": "dose", "type": "normal", "model": "z + lag(dose)"}],
        "outcomes": [{"name": "event", "model": "dose + z"}],
        "strategies": {"cap": {"dose": "min(dose, 1)"}},
        "samples": 100_000,
    }
    weighted = noted(
        frame.assign(sw=frame.id.map(counts)),
        {"data": PERIODS | {"sampling_weight": "sw"}, "analyses": {"it": options}},
    )[0]
    copied = noted(copies(frame, counts), {"data": PERIODS, "analyses": {"it": options}})[0]
    for quantity in ("risk", "observed_risk", "intervened", "mean", "observed_mean"):
        assert_allclose(
            pick(weighted, quantity), pick(copied, quantity), atol=0.03 if quantity == "mean" else 0.004
        )


@pytest.mark.parametrize(
    "case", ["cox", "rates", "gformula", "standardization/means", "snaftm/modified", "sncftm"]
)
def test_a_resample_of_clusters_equals_its_replayed_data(case):
    shape, options = EVERY_METHOD[case]
    frame = workers(1500, seed=3).eval("plant = id % 50").eval("sw = 1 + id % 3")
    frame = frame if "time" in shape else frame.groupby("id").head(1)
    study = {
        "data": shape | {"cluster": "plant", "sampling_weight": "sw"},
        "bootstrap": {"replicates": 2},
        "analyses": {"it": {"method": case.split("/")[0], **options}},
    }
    prepared = prepare_study(study, data=frame)
    replay = Replay(prepared.spec, prepared.table, 1, None)
    drawn = replay.data()
    assert drawn.plant.nunique() == 50 > drawn.original_plant.nunique()
    assert (drawn.groupby("plant").id.nunique() == 30).all()
    again = noted(drawn, study | {"bootstrap": {}})[0]
    assert_same(replay.results(print), again[~are_diagnostics(again)], ["estimate"])


def test_split_spells_as_in_r():
    shape = SPELLS | {"split": [2, 5.5], "derive": {"late": "a * (t >= 2)"}}
    assert_as_in_r(analyse(PEOPLE, shape, model="a + z + late"), "log_hr", "split")


@pytest.mark.parametrize(
    "options",
    [
        {"model": "a + z"},
        {"model": "a", "weights": [{"exposure": "a", "model": "z", "numerator": "1"}]},
        {"method": "weibull", "model": "a + z", "robust": True},
        {"method": "weighted_km", "by": "a", "times": [3, 7], "weights": [{"exposure": "a", "model": "z"}]},
        {"method": "rates", "model": "a + z", "by": "a"},
    ],
)
def test_a_split_that_no_model_reads_changes_nothing(options):
    """The event is derived, and the exit and `where` are derived from it."""
    derive = {"died": "event == 1", "end": "where(died, time - 0.25, time)"}
    shape = {"id": "id", "exit": "end", "derive": derive, "where": "died or z > -1"}
    whole, split = (
        analyse(people(), shape | more, event="died", **options) for more in ({}, {"split": [1, 4, 6.5]})
    )
    assert_same(whole[~are_diagnostics(whole)], split[~are_diagnostics(split)], ["estimate", "se"])


def test_a_condition_on_the_start_of_a_piece_is_a_landmark():
    frame = people().assign(start=3)
    landmark = analyse(frame, SPELLS | {"split": [3], "where": "t >= 3"}, model="a")
    late = analyse(frame[frame.time > 3], SPELLS | {"entry": "start"}, model="a")
    assert_same(landmark, late, ["estimate", "se"])


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"sampling_weight": "a"}, {}, "'a' is 0 or less on .* Leave out those who were not sampled"),
        ({"sampling_weight": "group"}, {}, "data.sampling_weight: column 'group' must hold numbers"),
        ({"sampling_weight": "gaps"}, {}, "data.sampling_weight: gaps is missing on"),
        ({"sampling_weight": "sw"}, {"weights": [{"column": "sw"}]}, "would count twice"),
        ({"sampling_weight": "sw"}, {"robust": False}, "with `sampling_weight`, only the robust"),
        ({"cluster": "plnat"}, {}, "data.cluster: there is no column 'plnat'. Did you mean 'plant'"),
        ({"cluster": "one"}, {}, "everybody has the same 'one'"),
        (
            {"cluster": "late", "split": [3], "derive": {"late": "t > 0"}},
            {},
            "'late' changes within a person",
        ),
        ({}, {"model": "a + cluster(plant)"}, r"Name the column as `cluster` in \[data\]"),
        ({"split": [5, 2]}, {}, "must be rising"),
        ({"split": [1990]}, {}, "none of these times is within anybody's follow-up, 0 to 12"),
        ({"split": [3], "derive": {"t": "z"}}, {}, "so is a column. Rename"),
        (
            {"split": [3]},
            {"method": "standardization"},
            "'standardization' cannot honour `split`.* `cox`, `rates`",
        ),
    ],
)
def test_a_design_that_was_misunderstood(design, options, message):
    frame = PEOPLE.assign(one=1, gaps=PEOPLE.sw.where(PEOPLE.id > 1))
    with pytest.raises(InputError, match=message):
        analyse(frame, SPELLS | design, **{"model": "a"} | options)


def test_bootstrap_strata_must_hold_whole_clusters():
    study = spec(SPELLS | {"cluster": "plant"}, model="a") | {
        "bootstrap": {"replicates": 5, "strata": "group"}
    }
    with pytest.raises(InputError, match="a 'plant' has people of two strata"):
        noted(PEOPLE, study)


def test_enough_clusters_get_no_warning():
    assert warned(PEOPLE, spec(SPELLS | {"cluster": "plant"}, model="a")) == ""


def test_a_generator_makes_clusters():
    simulation = {
        "generator": "declared",
        "replicates": 1,
        "periods": 1,
        "parameters": {"n": 1000},
        "cluster_size": 10,
        "per_cluster": [{"name": "dust", "normal": [0, 1]}],
        "baseline": [{"name": "y", "normal": ["dust", 0.1]}],
    }
    frame = generated_data({"simulation": simulation, "analyses": {"none": {}}}, None, None, 1)
    by_cluster = frame.groupby("cluster")
    assert list(by_cluster.size()) == [10] * 100 and (by_cluster.dust.nunique() == 1).all()
    assert 0.8 < frame.dust.std() < 1.2 and 0.09 < (frame.y - frame.dust).std() < 0.11
