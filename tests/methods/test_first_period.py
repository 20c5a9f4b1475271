"""The g-formula's first period: what is kept as observed, and what is drawn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from support.studies import PERIODS, noted, pick, warned, workers

A = {"name": "a", "type": "binary", "model": "1"}
M = {"name": "m", "type": "binary", "model": "a"}


def study(*variables, died="m", **options):
    analysis = {
        "method": "gformula",
        "variables": variables,
        "outcomes": [{"name": "event", "model": died}],
        "strategies": {"never": {"a": 0}, "always": {"a": 1}},
        "reference": "never",
        "samples": 400_000,
        "times": [1],
    }
    return {"data": PERIODS, "analyses": {"it": analysis | options}}


def mediated():
    """In both periods m is 1 for a quarter of the unexposed and three quarters of the exposed.

    Half of those with m die, and a tenth of the others. So the risk in a period is 0.2 if unexposed, and else 0.4.
    """
    cells = [(0, 0, 30), (0, 1, 10), (1, 0, 10), (1, 1, 30)]
    rows = [(a, m, int(k < size * (0.5 if m else 0.1))) for a, m, size in cells for k in range(size)]
    period = pd.DataFrame(rows, columns=["a", "m", "event"])
    first = pd.concat([period] * 10, ignore_index=True).rename_axis("id").reset_index().assign(t=0)
    second = pd.concat([period] * 7, ignore_index=True).assign(id=first.id[first.event == 0].to_numpy(), t=1)
    return pd.concat([first, second]).assign(copy=lambda f: f.m)


def difference(frame, source):
    return pick(noted(frame, source)[0], "risk_difference", strategy="always")


def test_the_effect_through_a_later_variable_on_paper():
    results, notes = noted(mediated(), study(A, M))
    assert_allclose(pick(results, "risk"), [0.3, 0.2, 0.4], atol=0.002)
    assert "'m' depends on 'a' within a period, so it is drawn" in notes


def test_the_effect_goes_on_through_a_chain_and_through_a_value():
    copy = {"name": "copy", "value": "m"}
    assert_allclose(difference(mediated(), study(A, M, copy, died="copy")), 0.2, atol=0.002)
    copy = {"name": "copy", "type": "binary", "model": "m"}
    assert_allclose(difference(mediated(), study(A, M, copy, died="copy")), 0.2, atol=0.002)


def test_the_effect_of_a_fixed_column_too():
    frame = mediated().query("t == 0").drop(columns="t").assign(time=1)
    source = study(M) | {"data": {"id": "id", "exit": "time"}}
    assert_allclose(difference(frame, source), 0.2, atol=0.002)


def test_a_variable_may_ask_to_be_kept():
    kept = study(A, {**M, "first_period": "observed"})
    assert difference(mediated(), kept) == 0
    assert "'m' keeps its observed value in the first period" in warned(mediated(), kept)


def test_a_later_variable_that_reads_only_the_past_is_kept():
    results, notes = noted(mediated(), study(A, {**M, "model": "lag(a)"}, samples=1))
    assert_allclose(pick(results, "risk"), 0.3, rtol=1e-8)
    assert "drawn in the first period" not in notes


def drifting():
    frame = workers(400, staggered=False)
    return frame.assign(m=50 + frame.z * 5 + frame.dose.groupby(frame.id).cumsum())


def test_a_model_that_does_not_suit_first_rows_is_warned_of():
    lagged = {"name": "m", "type": "normal", "model": "a + lag(m)"}
    assert "variables.m fits people's first rows badly" in warned(drifting(), study(A, lagged, samples=1))
    mended = {**lagged, "model": "a + lag(m) + I(t == first(t))"}
    assert "first rows" not in warned(drifting(), study(A, mended, samples=1))


def test_a_term_that_first_rows_lack_is_explained():
    logged = {"name": "m", "type": "normal", "model": "a + log(lag(m))"}
    with pytest.raises(InputError, match=r"fitted on first rows too, because it reads 'a'.*first_period"):
        noted(drifting(), study(A, logged))
    assert np.isfinite(difference(drifting(), study(A, {**logged, "first_period": "observed"}, samples=1)))


def test_a_fitted_generator_refuses_a_strategy_whose_effect_it_would_lose():
    source = study(A, M, strategies={}, reference="natural")
    source["simulation"] = {
        "generator": "fitted",
        "analysis": "it",
        "replicates": 1,
        "strategies": {"all": {"a": 1}},
    }
    with pytest.raises(InputError, match="'m' depends on a variable that these set"):
        noted(mediated(), source)
