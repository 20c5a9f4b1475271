"""Recurrent events, and the test of proportional hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.study.preparation import prepare_study
from support.reference import PEOPLE, WORKERS, assert_as_in_r, of_r
from support.studies import PERIODS, SPELLS, analyse, noted, pick

LATE = {"id": "id", "entry": "born", "exit": "left", "derive": {"left": "born + time * 1.1"}}


def test_recurrent_events_on_paper():
    """Two people are at risk throughout. The exposed has three events and the other one: a ratio of 3."""
    rows = [
        (1, 1, 0, 1, 1),
        (1, 1, 1, 2, 1),
        (1, 1, 2, 4, 1),
        (1, 1, 4, 5, 0),
        (2, 0, 0, 3, 1),
        (2, 0, 3, 5, 0),
    ]
    frame = pd.DataFrame(rows, columns=["id", "a", "start", "time", "event"])
    shape = SPELLS | {"entry": "start"}
    assert_allclose(pick(analyse(frame, shape, model="a", recurrent=True), "hr"), 3)
    with pytest.raises(InputError, match=r"goes on after the event.*recurrent = true"):
        analyse(frame, shape, model="a")
    with pytest.raises(InputError, match="with `recurrent`, only the robust"):
        analyse(frame, shape, model="a", recurrent=True, robust=False)


def test_recurrent_events_as_in_r():
    assert_as_in_r(
        analyse(WORKERS, PERIODS, event="sick", model="a + z", recurrent=True), "log_hr", "recurrent"
    )


def test_proportionality_on_paper():
    """Two events are informative: an exposed one among (2, 2), then an unexposed one among (1, 2).

    With a hazard ratio of sqrt(2), the shares of the exposed are p = 2 - sqrt(2) and 1 - p. With two times the test is
    that of the second alone: its score is -(1 - p), and both informations are p (1 - p), which leaves half of that.
    """
    frame = pd.DataFrame({"id": [1, 2, 3, 4], "a": [1, 0, 1, 0], "time": [1, 2, 3, 3], "event": [1, 1, 0, 0]})
    p = 2 - 2**0.5
    assert_allclose(pick(analyse(frame, SPELLS, model="a"), "proportionality_test"), 2 * (1 - p) / p)


@pytest.mark.parametrize(
    ("case", "shape", "options"),
    [
        ("zph", SPELLS, {"model": "a + z + group"}),
        ("zph_breslow", SPELLS, {"model": "a + z + group", "ties": "breslow"}),
        ("zph_strata", SPELLS, {"model": "a + z", "strata": "group"}),
        ("zph_late", LATE, {"model": "a + z"}),
    ],
)
def test_proportionality_as_in_r(case, shape, options):
    results = analyse(PEOPLE, shape, **options)
    columns = results[results.term.isin(pick(results, "hr", "term"))]
    terms = results[~results.term.str.contains("[", regex=False)]
    assert_allclose(pick(columns, "proportionality_test"), of_r(f"{case}_columns"), rtol=1e-6)
    assert_allclose(pick(terms, "proportionality_test"), of_r(f"{case}_terms"), rtol=1e-6)
    assert_allclose(pick(terms, "proportionality_p"), of_r(f"{case}_terms", "se"), rtol=1e-6)


def test_proportionality_does_not_depend_on_how_a_polynomial_is_conditioned():
    near, far = (
        analyse(PEOPLE.eval(f"x = z + {origin}"), SPELLS, model="a + x + I(x**2) + I(x**3)")
        for origin in (0, 1990)
    )
    # The test of all terms inverts the variance of x and x**2, whose correlation is within 1e-7 of 1.
    for term, tolerance in (("a", 1e-6), ("", 1e-3)):
        assert_allclose(
            *(pick(results, "proportionality_test", term=term) for results in (near, far)), rtol=tolerance
        )


@pytest.mark.parametrize(("change", "low", "high"), [(0, 0.02, 0.08), (1, 0.6, 1)])
def test_under_weights_the_test_keeps_its_level_and_has_power(change, low, high):
    """The weights are noise, from 0 to 100. The model's own variance would reject nearly always."""
    simulation = {
        "generator": "declared",
        "replicates": 300,
        "periods": 8,
        "truth_n": 1000,
        "parameters": {"n": 1000},
        "baseline": [{"name": "a", "bernoulli": 0.5}, {"name": "w", "uniform": [0, 100]}],
        "outcomes": [{"name": "event", "hazard": f"0.05 * exp({change} * a * (t >= 4))"}],
    }
    options = {
        "method": "cox",
        "event": "event",
        "model": "a",
        "weights": [{"column": "w"}],
        "proportionality": True,
    }
    plan = prepare_study({"simulation": simulation, "analyses": {"it": options}}).plan
    batch = plan.run(plan.scenarios[0], 1, 300)
    p_values = batch.values[:, [key.quantity for _, key in batch.rows].index("proportionality_p"), 0]
    assert low < np.mean(p_values < 0.05) <= high


def test_the_test_is_left_out_on_request_and_where_events_have_one_time():
    for frame, options in ((PEOPLE, {"proportionality": False}), (PEOPLE.assign(time=1), {})):
        study = {
            "data": SPELLS,
            "analyses": {"it": {"method": "cox", "event": "event", "model": "a", **options}},
        }
        assert set(noted(frame, study)[0].quantity) == {"log_hr", "hr"}
