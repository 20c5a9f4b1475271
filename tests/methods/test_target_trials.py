import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.analysis.streams import Stream
from support.studies import PERIODS, analyse, copies, estimator, noted, pick, spec, warned, workers

FRAME = workers(400, seed=4)
TRIALS = {
    "method": "target_trials",
    "treatment": "a",
    "eligible": "lag(a) == 0",
    "model": "arm + followup + sick + z",
}
LOSS = {"censoring": "lost", "model": "sick"}
EXPOSURE = {"exposure": "a", "model": "sick + z + lag(a)", "numerator": "lag(a)"}
ADHERED = {"per_protocol": True, "weights": [EXPOSURE, LOSS]}
STREAM = Stream(0, "", 0, "")


def test_two_trials_on_paper():
    """Person 1 starts in period 1 and dies in 2. The second starts at once, and lives. The third never does, and dies.

    As assigned, the untreated have 3 + (3 + 2 + 1) rows with 4 deaths, and the treated 2 + 3 with 1. Per protocol,
    person 1's first trial ends after one row, which leaves 7 rows with 3 deaths.
    """
    frame = pd.DataFrame(
        {
            "id": np.repeat([1, 2, 3], 3),
            "t": [0, 1, 2] * 3,
            "a": [0, 1, 1, 1, 1, 1, 0, 0, 0],
            "event": [0, 0, 1, 0, 0, 0, 0, 0, 1],
        }
    )
    assigned, adhered = (
        analyse(frame, PERIODS, **TRIALS | {"model": "arm"}, per_protocol=p) for p in (False, True)
    )
    assert_allclose(
        [pick(assigned, name) for name in ("trials", "person_time", "events")], [[4, 2], [9, 5], [4, 1]]
    )
    assert_allclose(pick(assigned, "or"), (1 / 4) / (4 / 5))
    assert_allclose(pick(assigned, "risk", time=2), [1 - (5 / 9) ** 2, 1 - (4 / 5) ** 2])
    assert_allclose(pick(adhered, "or"), (1 / 4) / (3 / 4))


def expanded(frame, per_protocol=False, weights=(), horizon=99, truncate=None):
    """Every trial's rows, built one at a time."""
    frame = frame.assign(lag_a=frame.groupby("id").a.shift(fill_value=0))
    trials = []
    fitted = set()
    for start in frame.index[frame.lag_a == 0]:
        later = frame.loc[start:][lambda f: f.id == f.id.iloc[0]]
        kept = ((later.a == later.a.iloc[0]) | (not per_protocol)).cummin()
        fitted |= set(later.index[kept.shift(fill_value=True)])
        trials.append(later.index[kept])

    def chance(formula):
        p = smf.logit(formula, frame.loc[sorted(fitted)]).fit(disp=False).predict(frame)
        return p.where(frame[formula.split()[0]] == 1, 1 - p)

    one = pd.Series(1.0, frame.index)
    staying = 1 / chance("lost ~ sick") if LOSS in weights else one
    adhering = chance("a ~ lag_a") / chance("a ~ sick + z + lag_a") if EXPOSURE in weights else one
    tables = []
    for rows in trials:
        first = frame.loc[rows[0]]
        weight = (staying[rows] * adhering[rows]).cumprod() / adhering[rows[0]]
        columns = {"arm": first.a, "trial": first.t, "sick": first.sick, "z": first.z, "site": first.site}
        tables.append(
            frame.loc[rows, ["id", "event", "lost"]].assign(**columns, followup=range(len(rows)), w=weight)
        )
    table = pd.concat(tables, ignore_index=True)
    used = table[(table.followup < horizon) & ((table.lost == 0) | (LOSS not in weights))]
    return table[table.followup == 0], used.assign(w=used.w.clip(*used.w.quantile(truncate or [0, 1])))


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("arm * followup + trial + I(followup**2) + site + z:followup", {}),
        ("arm + C(followup) + arm:z + z", {"weights": [LOSS], "horizon": 4}),
        ("arm * followup + sick + z", ADHERED),
        ("arm + followup + sick + z", ADHERED | {"truncate": [0.05, 0.9], "horizon": 5}),
    ],
)
def test_as_statsmodels_on_the_rows_built(model, options):
    frame = FRAME[FRAME.id <= 250]
    results = analyse(
        frame, PERIODS, **TRIALS | {"model": model}, population="sick == 1", times=[3], **options
    )
    firsts, rows = expanded(frame, **options)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows.id, "use_correction": False}}
    fit = smf.glm(f"event ~ {model}", rows, family=sm.families.Binomial(), var_weights=rows.w).fit(
        tol=1e-12, **clustered
    )
    terms = pick(results, "log_or", "term")
    assert set(terms) == {term for term in fit.params.index if "arm" in term}
    assert_allclose(pick(results, "log_or"), fit.params[terms], rtol=1e-6)
    assert_allclose(pick(results, "log_or", "se"), fit.bse[terms], rtol=1e-6)
    sick = firsts[firsts.sick == 1]
    survival = [
        np.prod([1 - fit.predict(sick.assign(arm=arm, followup=f)) for f in range(3)], axis=0)
        for arm in (0, 1)
    ]
    assert_allclose(pick(results, "risk"), 1 - np.mean(survival, axis=1), rtol=1e-6)


def test_the_error_of_a_risk_is_each_persons_derivative():
    options = TRIALS | {"model": "arm * followup + z", "population": "trial < 3", "times": [2, 5]}
    prepared = estimator(FRAME[FRAME.id <= 150], PERIODS, **options)
    unmoved = prepared.resample(np.ones(150), STREAM)
    slopes = [
        (prepared.resample(1 + 1e-5 * one, STREAM).estimate - unmoved.estimate) / 1e-5 for one in np.eye(150)
    ]
    full = prepared.estimate(STREAM)
    errors = dict(zip(full.keys, full.se, strict=True))
    assert_allclose([errors[key] for key in unmoved.keys], np.linalg.norm(slopes, axis=0), rtol=1e-3)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_a_resample_is_the_estimate_on_copies(seed):
    options = TRIALS | ADHERED | {"truncate": [0.01, 0.99], "times": [3]}
    counts = np.random.default_rng(seed).poisson(1, 400).astype(float)
    resampled = estimator(FRAME, PERIODS, **options).resample(counts, STREAM)
    on_copies = estimator(copies(FRAME, counts), PERIODS, **options).estimate(STREAM)
    assert_allclose(resampled.estimate, on_copies.estimate[: len(resampled.keys)], rtol=1e-6)


def test_the_powers_of_a_calendar_year_are_kept_apart():
    options = TRIALS | {"model": "arm + trial + I(trial**2) + I(trial**3) + followup"}
    in_years = analyse(FRAME.assign(t=FRAME.t + 1990), PERIODS, **options)
    assert_allclose(in_years.estimate, analyse(FRAME, PERIODS, **options).estimate, rtol=1e-5)


def test_perfect_prediction_by_another_term_is_a_note():
    frame = FRAME.assign(spared=(FRAME.groupby("id").event.transform("max") == 0) & (FRAME.id % 9 == 0))
    results, notes = noted(frame, spec(PERIODS, **TRIALS | {"model": "arm + spared"}))
    assert_allclose(
        pick(results, "or"), pick(analyse(frame[~frame.spared], PERIODS, **TRIALS | {"model": "arm"}), "or")
    )
    assert "predicts some rows perfectly by 'spared'" in notes


def test_a_term_that_one_arm_lacks_spares_the_earlier_risks():
    frame = FRAME.assign(a=FRAME.a * (FRAME.t > 0))
    options = TRIALS | {"model": "arm * C(followup)", "times": [1, 3]}
    assert_allclose(
        pick(analyse(frame, PERIODS, **options), "risk"),
        pick(analyse(frame, PERIODS, horizon=3, **options), "risk"),
    )


def test_complete_cases_leave_out_the_trials_that_lack_a_value():
    lacks = (FRAME.id + FRAME.t) % 7 == 0
    results, notes = noted(FRAME.assign(z=FRAME.z.mask(lacks)), spec(PERIODS, **TRIALS, complete_cases=True))
    eligible = {"eligible": "lag(a) == 0 and not lacks"}
    assert_allclose(
        results.estimate, analyse(FRAME.assign(lacks=lacks), PERIODS, **TRIALS | eligible).estimate
    )
    assert re.search(r"complete cases: \d+ trials left out", notes)


def test_the_trials_rows_are_never_built():
    """60 people for 600 periods make 11 million of them, which would take 86 MB for each column."""
    frame = pd.DataFrame({"id": np.repeat(range(60), 600), "t": np.tile(range(600), 60)})
    frame = frame.assign(a=(frame.id + frame.t) % 3 == 0, event=(frame.t == 599) & (frame.id % 2), lost=0)
    frame = frame[frame.t < 600 - frame.id % 5 * (1 - frame.id % 2)]
    options = TRIALS | {
        "eligible": "1",
        "model": "arm + followup",
        "weights": [LOSS | {"model": "1"}],
        "truncate": [0.1, 0.9],
        "times": [5],
    }
    analyse(frame[frame.t > 590], PERIODS, **options)
    tracemalloc.start()
    results = analyse(frame, PERIODS, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert pick(results, "person_time").sum() > 10e6 and peak < 40e6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "a + followup"}, "Write `arm`"),
        ({"model": "followup + z"}, "needs a term in `arm`"),
        ({"model": "arm + I(arm * followup)"}, "such as arm:followup"),
        ({"eligible": "a == 0"}, "no trial is treated.*only the past of 'a'"),
        ({"eligible": "z > 99"}, "eligible: this holds on no row"),
        ({"eligible": "lag(a) == 0 and not event"}, "leaves out its events"),
        ({"treatment": "dose"}, "'dose' must be 0 or 1"),
        ({"weights": [EXPOSURE]}, "Set per_protocol = true"),
        (ADHERED | {"weights": [EXPOSURE | {"exposure": "sick"}]}, "must be the treatment, 'a'"),
        ({"population": "followup == 0"}, "selects whole trials"),
        ({"horizon": 3, "times": [4]}, "from 1 to 3"),
    ],
)
def test_a_misunderstanding_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        analyse(FRAME, PERIODS, **TRIALS | options)


def test_a_column_of_the_data_is_not_mistaken_for_a_trials():
    with pytest.raises(InputError, match="each trial has a column `followup`"):
        analyse(FRAME.assign(followup=1), PERIODS, **TRIALS)
    named_arm = analyse(FRAME.assign(arm=FRAME.a), PERIODS, **TRIALS | {"treatment": "arm"})
    assert_allclose(named_arm.estimate, analyse(FRAME, PERIODS, **TRIALS).estimate)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [LOSS]}, "no weight makes up for them"),
        ({"model": "arm + followup + z"}, "has 'sick', and `model` lacks it"),
        ({"weights": [EXPOSURE | {"numerator": "sick"}]}, "changes within a trial"),
        ({"model": "arm + followup + z + lag(sick)"}, "has 'sick', and `model` lacks it"),
        ({"model": "arm + followup + z + first(sick)"}, "has 'sick', and `model` lacks it"),
        ({"eligible": "lag(a) == 0 and alive"}, "no trial has an event in its first period"),
        ({"eligible": "cum(a) <= 1"}, "Read only its past"),
        ({"where": "sick == 0"}, "use `eligible`"),
        ({}, "^$"),
    ],
)
def test_confounding_that_is_left_gets_a_warning(options, words):
    assert re.search(
        words, warned(FRAME.eval("alive = 1 - event"), spec(PERIODS, **TRIALS | ADHERED | options))
    )
