"""Rules that read the value which their variable would have taken."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.analysis.streams import Stream
from cohortq.data.build import build_cohort
from cohortq.language.checker import condition
from cohortq.language.evaluate import evaluate
from cohortq.language.present import reads_present, with_present
from cohortq.language.tree import Number
from cohortq.spec.schema import Data
from support.studies import (
    PERIODS,
    SPELLS,
    analyse,
    copies,
    estimator,
    people,
    pick,
    spec,
    table_of,
    warned,
    workers,
)

KM = {"method": "weighted_km"}
EXPOSURE = {"exposure": "a", "model": "sick + lag(a)"}


def test_on_paper():
    """Where z = 1 the rule leaves exposure alone: weight 1 each, and one of two dies. Where z = 0 it removes
    exposure: one of three is unexposed, has the weight 3, and dies. So the risk is (1 + 3) / (2 + 3).
    """
    rows = [(1, 1, 1), (1, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 0)]
    frame = pd.DataFrame(rows, columns=["z", "a", "event"]).assign(id=range(5), time=1)
    weights = [{"exposure": "a", "model": "z"}]
    results = analyse(frame, SPELLS, **KM, strategies={"rule": {"a": "a and z"}}, weights=weights)
    assert_allclose(pick(results, "risk", strategy="rule"), 4 / 5, rtol=1e-8)


def test_a_grace_period_equals_cloning_censoring_and_weighting():
    frame = workers(800, staggered=False).drop(columns="lost")
    frame["a"] = (frame.dose > 2).groupby(frame.id).cummax().astype(int)
    waiting = frame.groupby("id").a.shift(fill_value=0) == 0
    starts = (
        sm.Logit(frame.a[waiting], sm.add_constant(frame.sick[waiting])).fit(disp=False, tol=1e-12).predict()
    )
    chance = pd.Series(starts, frame.index[waiting]).reindex(frame.index, fill_value=1.0)
    weight = (frame.a / chance).where(frame.t == 2, 1.0).groupby(frame.id).cumprod()
    hazard = (weight * frame.event).groupby(frame.t).sum() / weight.groupby(frame.t).sum()

    weights = [{"exposure": "a", "model": "sick", "type": "absorbing"}]
    results = analyse(
        frame, PERIODS, **KM, strategies={"soon": {"a": "where(t >= 2, 1, a)"}}, weights=weights
    )
    assert_allclose(pick(results, "risk", strategy="soon"), 1 - (1 - hazard).cumprod(), rtol=1e-8)


def test_a_shift_of_a_categorical_exposure_in_a_saturated_model():
    frame = people(600).assign(level=lambda f: (f.id % 5 + f.a) % 3, high=lambda f: (f.z > 0).astype(int))
    frame = frame.assign(event=frame.event * (frame.time <= 4), time=1)
    risk_of = frame.groupby(["high", "level"]).event.mean()
    wanted = np.mean([risk_of[row.high, min(row.level + 1, 2)] for row in frame.itertuples()])
    weights = [{"exposure": "level", "model": "1", "by": "high", "type": "categorical"}]
    results = analyse(frame, SPELLS, **KM, strategies={"up": {"level": "min(level + 1, 2)"}}, weights=weights)
    assert_allclose(pick(results, "risk", strategy="up"), wanted, rtol=1e-8)


def test_an_exposure_that_a_strategy_does_not_set_is_not_weighted():
    weights = [{"exposure": "sick", "model": "z + lag(a)"}, EXPOSURE]
    both, one = (
        analyse(workers(), PERIODS, **KM, strategies={"never": {"a": 0}}, weights=entries)
        for entries in (weights, weights[1:])
    )
    assert_allclose(pick(both, "risk"), pick(one, "risk"), rtol=1e-12)


def test_a_resample_is_the_analysis_of_its_copies():
    frame = workers()
    options = {
        **KM,
        "strategies": {"spare": {"a": "a and not ever(sick)"}},
        "weights": [EXPOSURE, {"censoring": "lost", "model": "sick"}],
        "truncate": [0.05, 0.95],
    }
    counts = np.random.default_rng(1).multinomial(250, np.full(250, 1 / 250)).astype(float)
    resampled = estimator(frame, PERIODS, **options).resample(counts, None).estimate
    copied = estimator(copies(frame, counts), PERIODS, **options).estimate(Stream(0, "", 0, "")).estimate
    assert_allclose(resampled, copied[: len(resampled)], rtol=1e-7, atol=1e-9)


def test_truncation_applies_to_the_natural_course_and_exposure_weights_do_not():
    frame = workers(600)
    stays = 1 - sm.Logit(frame.lost, sm.add_constant(frame.dose)).fit(disp=False, tol=1e-12).predict()
    kept = frame.assign(weight=(1 / pd.Series(stays)).groupby(frame.id).cumprod()).query("lost == 0")
    weight = kept.weight.clip(*kept.weight.quantile([0.2, 0.6]))
    hazard = (weight * kept.event).groupby(kept.t).sum() / weight.groupby(kept.t).sum()
    weights = [EXPOSURE, {"censoring": "lost", "model": "dose"}]
    results = analyse(
        frame, PERIODS, **KM, strategies={"never": {"a": 0}}, weights=weights, truncate=[0.2, 0.6]
    )
    assert_allclose(pick(results, "risk", strategy="natural"), 1 - (1 - hazard).cumprod(), rtol=1e-8)


def test_a_continuous_exposure_is_refused():
    weights = [{"exposure": "dose", "model": "sick", "type": "normal"}]
    with pytest.raises(InputError, match=r"strategies\.cap\.dose: .* continuous"):
        analyse(workers(), PERIODS, **KM, strategies={"cap": {"dose": "min(dose, 1)"}}, weights=weights)


def test_a_marginal_standardization_is_refused_unless_its_model_has_the_confounders():
    options = {
        "method": "standardization",
        "strategies": {"some": {"a": "a and group == 'top'"}},
        "weights": [{"exposure": "a", "model": "z"}],
    }
    with pytest.raises(InputError, match=r"each person's own 'a'.* Add 'z'"):
        analyse(people(), SPELLS, model="a + group", **options)
    assert not warned(people(), spec(SPELLS, model="a + group + z", **options))


HISTORIES = [
    "x",
    "double",
    "lag(x)",
    "lag(x, 0)",
    "lag(z, 2, fill=x)",
    "cum(double)",
    "cum(x, 1)",
    "cummean(x)",
    "window(x, 0, 2)",
    "window(x, 0, 0)",
    "window(x, 1, 2)",
    "ever(x > 1)",
    "since(x)",
    "first(x)",
    "cum(ever(x)) + lag(cum(x))",
]


@pytest.mark.parametrize("source", HISTORIES)
@given(x=st.lists(st.integers(0, 2), min_size=8, max_size=8), row=st.integers(0, 7), value=st.integers(0, 2))
def test_another_present_is_the_same_as_changing_that_one_row(source, x, row, value):
    frame = pd.DataFrame({"id": [1] * 5 + [2] * 3, "t": [*range(5), *range(3)], "x": x, "z": 7})
    data = Data(**PERIODS, derive={"double": "2 * x"})
    observed = build_cohort(table_of(frame), data)
    frame.loc[row, "x"] = value
    changed = build_cohort(table_of(frame), data)
    tree, definitions = condition(source, observed.scope), observed.layout.definitions
    as_if = evaluate(with_present(tree, "x", Number(value), definitions), observed)
    assert as_if[row] == pytest.approx(evaluate(tree, changed)[row])
    assert reads_present(tree, "x", definitions) == (source not in ("lag(x)", "cum(x, 1)", "window(x, 1, 2)"))
