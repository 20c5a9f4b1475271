"""`ice`, `ltmle` and `sdr`."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq import EstimationError, InputError
from cohortq.analysis.streams import Stream
from cohortq.study.preparation import prepare_study
from support import sequential
from support.studies import (
    PERIODS,
    SPELLS,
    analyse,
    copies,
    estimator,
    noted,
    people,
    pick,
    spec,
    warned,
    workers,
)

METHODS = pytest.mark.parametrize("method", ["ice", "ltmle", "sdr"])
FRAME = workers(900, seed=2, periods=4, staggered=False)
LOSS = {"censoring": "lost", "model": "sick"}
OF_A = {"exposure": "a", "model": "sick + lag(a)"}
OF_DOSE = {"exposure": "dose", "model": "sick + z + lag(dose)", "type": "normal"}
RULES = {
    "once_sick": {"a": "lag(a) or sick"},
    "spare": {"a": "a and not sick"},
    "lower": {"dose": "dose - 0.3"},
}
STATIC = {"strategies": {"never": {"a": 0}, "always": {"a": 1}}, "reference": "never"}
PLAIN = {"model": "a + sick + z", "weights": [OF_A, LOSS], **STATIC}
FULL = {
    "model": "a + lag(a) + dose + lag(dose) + sick + z",
    "weights": [OF_A, OF_DOSE, LOSS],
    "strategies": RULES,
}
STREAM = Stream(0, "", 0, "")


def of_histories(counts):
    """From how many people have each list of (sick, a, event)."""
    histories = [history for history, count in counts.items() for _ in range(count)]
    rows = [(id, t, *row) for id, history in enumerate(histories) for t, row in enumerate(history)]
    return pd.DataFrame(rows, columns=["id", "t", "sick", "a", "event"])


@METHODS
def test_two_periods_on_paper(method):
    """Of the 10 exposed at first, 2 die, 2 fall sick and 6 stay well. Exposed again, 1 of 1 sick dies, and 1 of 4 well.

    So the risk if always exposed is 0.2 + 0.2 * 1 + 0.6 * 0.25, where those who happened to be so have 0.2 + 0.8 * 0.4.
    """
    first = (0, 1, 0)
    frame = of_histories(
        {
            ((0, 1, 1),): 2,
            (first, (1, 1, 1)): 1,
            (first, (1, 0, 0)): 1,
            (first, (0, 1, 1)): 1,
            (first, (0, 1, 0)): 3,
            (first, (0, 0, 0)): 2,
            ((0, 0, 1),): 1,
        }
    )
    weights = [{"exposure": "a", "model": "sick", "by": "t"}]
    results = analyse(
        frame,
        PERIODS,
        method=method,
        model="a * sick",
        weights=weights,
        strategies={"on": {"a": 1}},
        reference="on",
    )
    assert_allclose(pick(results, "risk"), [0.2, 0.55], atol=1e-7)
    assert_allclose(pick(results, "risk", "se")[0] ** 2, 0.2 * 0.8 / 10 * 11 / 10, rtol=1e-6)
    assert_allclose(pick(results, "followers"), [10, 5])


@METHODS
@pytest.mark.parametrize("strategy", RULES)
def test_as_written_out_in_statsmodels(method, strategy):
    results = analyse(FRAME, PERIODS, method=method, times=[2, 4], **FULL)
    prediction, influence = sequential.values(FRAME, method, strategy, 4)
    assert_allclose(pick(results, "risk", strategy=strategy, time=4), prediction.mean(), rtol=1e-6)
    if method != "ice":
        assert_allclose(pick(results, "risk", "se", strategy=strategy, time=4), influence.sem(), rtol=1e-6)


def with_rows_that_stop(frame):
    """Some are followed for two periods, and the sick more often."""
    sick_in_1 = frame.id.map(frame[frame.t == 1].set_index("id").sick)
    return frame[(frame.t < 2) | (frame.id % 5 > 2 * sick_in_1)]


def test_the_error_of_ice_is_each_persons_derivative():
    frame = with_rows_that_stop(workers(200, seed=5, periods=3, staggered=False))
    prepared = estimator(frame, PERIODS, method="ice", times=[3], **FULL)
    full = prepared.estimate(STREAM)
    unmoved = prepared.resample(np.ones(200), STREAM).estimate
    slopes = [(prepared.resample(1 + 1e-5 * one, STREAM).estimate - unmoved) / 1e-5 for one in np.eye(200)]
    assert_allclose(full.se[: len(unmoved)], np.std(slopes, axis=0, ddof=1) * 200**0.5, rtol=1e-3)


@METHODS
def test_rows_that_stop_early_count_for_the_periods_that_they_have(method):
    """With no covariates, the natural course is Kaplan and Meier's, with Greenwood's error."""
    frame = with_rows_that_stop(FRAME[FRAME.lost == 0])
    results, notes = noted(frame, spec(PERIODS, method=method, model="1"))
    curve = analyse(frame, PERIODS, method="weighted_km")
    assert_allclose(pick(results, "risk"), pick(curve, "risk"), rtol=1e-7)
    assert_allclose(pick(results, "risk", "se"), pick(curve, "risk", "se"), rtol=1e-3)
    assert "stop early with no event" in notes


@METHODS
@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_a_resample_is_the_estimate_on_copies(method, seed):
    frame = with_rows_that_stop(FRAME)
    counts = np.random.default_rng(seed).poisson(1, 900).astype(float)
    resampled = estimator(frame, PERIODS, method=method, **FULL).resample(counts, STREAM)
    on_copies = estimator(copies(frame, counts), PERIODS, method=method, **FULL).estimate(STREAM)
    by_key = dict(zip(on_copies.keys, on_copies.estimate, strict=True))
    assert_allclose(resampled.estimate, [by_key[key] for key in resampled.keys], rtol=1e-6, atol=1e-9)


@METHODS
def test_an_outcome_is_estimated_alike_in_any_unit_and_with_no_time(method):
    frame = FRAME[FRAME.t == 0]
    options = {
        "method": method,
        "event": None,
        "outcome": "dose",
        **PLAIN,
        "weights": [{"exposure": "a", "model": "sick"}],
    }
    results = analyse(frame, {"id": "id"}, **options)
    rescaled = analyse(frame.assign(dose=5 - 10 * frame.dose), {"id": "id"}, **options)
    assert_allclose(pick(rescaled, "mean"), 5 - 10 * pick(results, "mean"))
    assert_allclose(pick(rescaled, "mean_difference", "se"), 10 * pick(results, "mean_difference", "se"))
    assert results.time.isna().all() and "mean_ratio" not in set(results.quantity)


@METHODS
def test_a_value_for_the_dead_makes_a_mean_their_risk(method):
    of_risk = analyse(FRAME, PERIODS, method=method, times=[4], **PLAIN)
    measured = {"event": None, "outcome": "nothing", "if_ended": {"event": 1}}
    of_mean = analyse(
        FRAME.assign(nothing=0), PERIODS | {"store": "used"}, method=method, **measured, **PLAIN
    )
    for column in ("estimate", "se"):
        assert_allclose(pick(of_mean, "mean_ratio", column), pick(of_risk, "risk_ratio", column))


@METHODS
def test_spells_are_cut_and_a_shift_at_entry_is_made_once(method):
    frame = people(4000).assign(time=lambda f: f.time.clip(upper=4), event=lambda f: f.event * (f.time <= 3))
    once = {"exposure": "z", "model": "a", "type": "normal", "where": "t == 0"}
    options = {"model": "z + a + group", "times": [3]}
    expected = analyse(
        frame, SPELLS, method="standardization", strategies={"up": {"z": "z + 0.3"}}, **options
    )
    rule = {"up": {"z": "where(t == at_entry(t), z + 0.3, z)"}}
    results = analyse(frame, SPELLS, method=method, strategies=rule, weights=[once], **options)
    assert_allclose(pick(results, "risk_difference"), pick(expected, "risk_difference"), rtol=0.12)
    with pytest.raises(InputError, match=r'move it anew in each period.*"where\(t == at_entry\(t\)'):
        analyse(frame, SPELLS, method=method, strategies={"up": {"z": "z + 0.3"}}, weights=[once], **options)


def test_the_order_of_a_strategys_rules_does_not_matter():
    rules = {"a": "dose > 1 or ever(a and lag(sick))", "dose": "min(dose, 1.2) * sick"}
    one, other = (
        analyse(
            FRAME, PERIODS, method="ice", model="a + dose + cum(a * dose)", strategies={"it": dict(items)}
        )
        for items in (rules.items(), reversed(rules.items()))
    )
    assert_allclose(pick(one, "risk"), pick(other, "risk"))


def test_a_rule_that_remembers_needs_its_history_in_the_model_or_the_past_as_observed():
    """Sickness is new in each period, so this model holds all that death depends on. It lacks ever(sick)."""
    simulation = {
        "generator": "declared",
        "replicates": 1,
        "periods": 6,
        "truth_n": 400_000,
        "parameters": {"n": 60_000},
        "variables": [{"name": "sick", "bernoulli": 0.15}, {"name": "a", "bernoulli": "expit(sick - 1)"}],
        "outcomes": [{"name": "event", "hazard": "expit(-3 + 1.5 * a + 0.5 * sick)"}],
    }
    analysis = {"method": "ice", "event": "event", "model": "a * sick", "times": [6]}
    analysis |= {"strategies": {"it": RULES["once_sick"]}, "reference": "it"}

    def bias_and_warning(**keys):
        results, notes = noted(None, {"simulation": simulation, "analyses": {"it": analysis | keys}})
        return abs(pick(results, "risk", "bias")[0]) > 0.01, "lacks part of the history" in notes

    assert bias_and_warning() == (True, True)
    assert bias_and_warning(earlier="observed") == (False, False)
    assert bias_and_warning(model="a * (sick + ever(sick))") == (False, False)


def test_setting_a_derived_exposure_beside_its_source_gets_a_warning():
    options = {"method": "ice", "model": "heavy + dose", "strategies": {"none": {"heavy": 0}}}
    assert "derived from 'dose'" in warned(
        FRAME, spec(PERIODS | {"derive": {"heavy": "dose > 1"}}, **options)
    )


def test_a_band_covers_the_whole_curve_where_its_intervals_do_not():
    """The hazard is 0.1 in each of eight periods."""
    random = np.random.default_rng(0)
    truth = 1 - 0.9 ** np.arange(1, 9)
    covered = {"risk": [], "risk_band": []}
    frames = [pd.DataFrame({"id": range(500), "time": random.geometric(0.1, 500)}) for _ in range(200)]
    studies = [
        prepare_study(
            spec(SPELLS, method="sdr", model="1", times=list(range(1, 9))), data=frame.assign(event=1)
        )
        for frame in frames
    ]
    for study in studies:
        estimates = study.plan.methods["it"].reference.estimate(STREAM)
        for quantity, hits in covered.items():
            lower, upper = np.array(estimates.interval)[
                :, [key.quantity == quantity for key in estimates.keys]
            ]
            hits.append(((lower < truth) & (truth < upper)).all())
    assert np.mean(covered["risk"]) < 0.88 and 0.91 < np.mean(covered["risk_band"]) < 0.99


def test_the_bound_is_counted_where_it_binds():
    results, notes = noted(FRAME, spec(PERIODS, method="ltmle", bound=0.1, **PLAIN))
    frame = sequential.with_lags(FRAME)
    weight = sequential.ratios(frame, "once_sick", frame).groupby(frame.id).cumprod()
    of_rule = analyse(FRAME, PERIODS, method="ltmle", bound=0.1, **FULL)
    last = weight[(frame.t == 3) & (weight > 0)]
    assert_allclose(pick(of_rule, "bounded", strategy="once_sick", time=4), (last > 10).mean())
    assert pick(of_rule, "followers", strategy="once_sick", time=4) == len(last)
    assert pick(results, "weight_max").max() == 10 and "`bound` cuts the weights" in notes


def test_a_curve_ends_where_nobody_follows_unless_that_time_was_asked_for():
    frame = FRAME.assign(a=FRAME.a * ((FRAME.t < 3) | (FRAME.groupby("id").a.cummin() == 0)))
    results, notes = noted(frame, spec(PERIODS, method="ltmle", **PLAIN))
    assert np.isnan(pick(results, "risk", strategy="always")).tolist() == [False, False, False, True]
    assert "no risk under 'always' at 4: nobody follows" in notes
    with pytest.raises(EstimationError, match="nobody follows"):
        analyse(frame, PERIODS, method="ltmle", times=[2, 4], **PLAIN)


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (workers(), {}, r"start in the same period.*age - entry_age"),
        (
            FRAME[(FRAME.t != 1) | (FRAME.id > 5)],
            {"weights": [{"exposure": "a", "model": "z"}]},
            "after a gap",
        ),
        (FRAME, {"weights": [LOSS]}, 'Add an entry with exposure = "a"'),
        (FRAME, {"model": "lag(a) + z"}, "lacks the present value of 'a'"),
        (
            FRAME,
            FULL | {"strategies": {"never": {"dose": "min(dose, 2)"}}},
            "point mass.*`ice` or `gformula`",
        ),
        (FRAME, FULL | {"strategies": {"never": {"dose": 1}}}, "point mass"),
        (FRAME, FULL | {"strategies": {"never": {"a": "dose > 1", "dose": "a"}}}, "read each other"),
        (FRAME, {"truncate": [0.01, 0.99]}, "has `bound` in its place"),
        (FRAME, {"competing": "lost"}, "is a `censoring` entry too"),
        (FRAME, {"folds": 3}, "`folds` is for `learners`"),
        (FRAME, {"learners": ["sklearn.svm.SVC"]}, "'glm', 'lasso', 'forest' or 'boosting'"),
        (FRAME, {"event": None, "outcome": "dose"}, "with no reason given.*`if_ended`"),
        (FRAME, {"event": None, "outcome": "z", "if_ended": {"event": 0}}, "cannot predict itself"),
    ],
)
def test_a_misunderstanding_is_refused(frame, options, words):
    with pytest.raises(InputError, match=words):
        analyse(frame, PERIODS, method="ltmle", **PLAIN | options)


OFF_WORK = FRAME.assign(a=FRAME.a * (1 - FRAME.sick))
AT_VISITS = FRAME.assign(dose=FRAME.groupby([FRAME.id, FRAME.t // 2]).dose.transform("first"))


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (OFF_WORK, {"weights": [OF_A | {"where": "sick == 0"}, LOSS]}, "nobody stands for them"),
        (FRAME[FRAME.id < 150], {}, "too few: its estimates are unstable"),
        (FRAME[FRAME.id < 150], {}, "is followed by [234] by only"),
        (FRAME[FRAME.id < 150], {"method": "sdr"}, "the risk under '.*' falls from"),
        (AT_VISITS, FULL | {"method": "ice", "reference": "natural"}, "its shifts add up"),
        (FRAME.assign(az=FRAME.a * FRAME.z), {"model": "a + z + az"}, "'az' seems to be computed from 'a'"),
        (
            FRAME,
            {"model": "a + dose", "weights": [OF_A, OF_DOSE | {"model": "a"}]},
            "loses the effect through it",
        ),
        (
            FRAME.assign(total=FRAME.groupby("id").a.cumsum() + FRAME.z),
            {"model": "a + total"},
            "'total' seems to be computed",
        ),
        (FRAME.assign(lost=FRAME.groupby("id").lost.transform("max")), {}, "censors them from the start"),
        (FRAME.assign(a=FRAME.a.mask(FRAME.lost == 1)), {"complete_cases": True}, "makes up for nobody"),
        (FRAME, {"strategies": {"never": {"a": 2}}, "method": "ice"}, "outside the range of the data"),
    ],
)
def test_a_doubt_gets_a_warning(frame, options, words):
    assert re.search(words, warned(frame, spec(PERIODS, **{"method": "ltmle"} | PLAIN | options)))


@METHODS
def test_a_sound_analysis_gets_no_warning(method):
    assert not warned(workers(3000, periods=3, staggered=False), spec(PERIODS, method=method, **PLAIN))
