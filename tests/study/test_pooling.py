"""Small data sets that are analysed many at a time get what each gets alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cohortq.methods.cox import CoxEstimator
from cohortq.study.plans.simulation import SimulationPlan
from cohortq.study.preparation import prepare_study
from support.studies import SIMULATION

PERIODS = {
    "generator": "declared",
    "replicates": 1,
    "periods": 5,
    "parameters": {"n": 150},
    "baseline": [{"name": "site", "categorical": [2, 1, 1]}],
    "variables": [
        {"name": "sick", "bernoulli": "expit(-1 + lag(a))"},
        {"name": "a", "bernoulli": "expit(-0.3 - sick + lag(a))"},
    ],
    "censoring": [{"name": "lost", "hazard": "0.05 + 0.05 * sick"}],
    "outcomes": [{"name": "event", "hazard": "expit(-2.5 + sick + 0.5 * a)"}],
}
DOSES = {**PERIODS, "variables": [*PERIODS["variables"], {"name": "dose", "normal": ["sick", 1]}]}
GONE = [{"name": "left", "bernoulli": 0.1}, {"name": "gone", "value": "left * (2 * (left or sick) - 1)"}]
SIGNED = {**PERIODS, "variables": [*PERIODS["variables"], *GONE]}
SPELLS = SIMULATION["simulation"]
X1 = {"exposure": "x1", "model": "at_work", "numerator": "1"}
A = {"exposure": "a", "model": "sick + lag(a)", "numerator": "lag(a)"}
CASES = {
    "crude": (SPELLS, {"model": "exposure + at_work"}),
    "weighted": (SPELLS, {"model": "exposure", "weights": [X1]}),
    "by id": (SPELLS, {"model": "exposure", "where": "id <= 150", "robust": True}),
    "spells in strata": (SPELLS, {"model": "exposure", "strata": ["at_work"]}),
    "many kinds": (SPELLS, {"model": "exposure + log(id)"}),
    "as many columns as cells, yet not saturated": (
        SPELLS,
        {"model": "exposure", "weights": [{**X1, "model": "x0 + u + I(x0 + u)"}]},
    ),
    "ties": (PERIODS, {"model": "a + C(site)"}),
    "breslow in strata": (
        PERIODS,
        {"model": "cum(a)", "ties": "breslow", "strata": ["site"], "robust": True},
    ),
    "censoring": (PERIODS, {"model": "a", "weights": [A, {"censoring": "lost", "model": "sick"}]}),
    "zeros of both signs": (
        SIGNED,
        {"model": "a", "weights": [{"censoring": "gone", "model": "a * C(site)"}]},
    ),
    "truncated": (PERIODS, {"model": "a", "weights": [{**A, "truncate": [0.1, 0.9]}], "truncate": [0, 0.8]}),
    "by and where": (PERIODS, {"model": "a", "weights": [{**A, "by": ["t"], "where": "site != 1"}]}),
    "one-sided": (
        SPELLS,
        {"model": "exposure", "weights": [{"exposure": "x1", "model": "0 + x0", "by": ["at_work"]}]},
    ),
    "a density": (
        DOSES,
        {"model": "dose", "weights": [{"exposure": "dose", "model": "sick", "numerator": "1"}]},
    ),
}


def plan(simulation, options, n=None):
    study = {"simulation": simulation, "analyses": {"it": {"method": "cox", "event": "event", **options}}}
    return prepare_study(study, {} if n is None else {"simulation.parameters.n": n}).plan


def assert_as_alone(made, monkeypatch, count):
    """Gives the batch, and how many data sets the pool left to be analysed alone."""
    alone, estimate = [], CoxEstimator.estimate
    monkeypatch.setattr(CoxEstimator, "estimate", lambda *given: alone.append(1) or estimate(*given))
    together, left = made.run("base", 1, count), len(alone)
    for replicate in range(1, count + 1, 3):  # to the bit, whatever else is in the pool
        own = made.run("base", replicate, 1)
        columns = [together.rows.index(row) for row in own.rows]
        assert own.values[0].tobytes() == together.values[replicate - 1, columns].tobytes()
    monkeypatch.setattr(SimulationPlan, "_pooled", lambda *_: {})
    apart = made.run("base", 1, count)
    assert (together.rows, together.failures) == (apart.rows, apart.failures)
    assert_allclose(together.values, apart.values, rtol=1e-7, atol=1e-9)
    return together, left


@pytest.mark.parametrize("name", CASES)
def test_a_stack_gives_what_its_data_sets_give(name, monkeypatch):
    batch, left = assert_as_alone(plan(*CASES[name]), monkeypatch, 12)
    assert left == 0 and np.isfinite(batch.values[:, 0]).all()


@pytest.mark.parametrize(
    "simulation, options, n",
    [
        (SPELLS, {"model": "exposure + at_work", "weights": [X1]}, 24),  # infinite coefficients
        (
            PERIODS,
            {"model": "a", "where": "site == 1 and t < 2", "weights": [{**A, "where": "sick == 1"}]},
            20,
        ),
        (PERIODS, {"model": "a + I(1 / (5 - cum(sick)))"}, 25),  # an infinite value
    ],
)
def test_a_data_set_that_fails_does_so_alone_and_for_its_own_reason(simulation, options, n, monkeypatch):
    batch, _ = assert_as_alone(plan(simulation, options, n), monkeypatch, 60)
    assert 0 < len({failure.replicate for failure in batch.failures}) < 60


def test_data_sets_that_end_in_different_periods_have_diagnostics_for_their_own(monkeypatch):
    short = {**PERIODS, "periods": 16}
    batch, _ = assert_as_alone(plan(short, {"model": "a", "weights": [A]}, 80), monkeypatch, 30)
    last = max(
        (row for row in batch.rows if row[1].quantity == "weight_max"), key=lambda row: row[1].time or 0
    )
    assert 0 < np.isnan(batch.values[:, batch.rows.index(last), 0]).sum() < 30


def test_a_stack_and_an_analysis_outside_it_see_the_same_data():
    analyses = {
        "alone": {"method": "weibull", "event": "event", "model": "exposure"},
        "pooled": {"method": "cox", "event": "event", "model": "exposure"},
    }
    both = prepare_study({"simulation": SPELLS, "analyses": analyses}).plan.run("base", 3, 9)
    assert list(dict.fromkeys(name for name, _ in both.rows)) == list(analyses)
    for name, options in analyses.items():
        own = prepare_study({"simulation": SPELLS, "analyses": {name: options}}).plan.run("base", 3, 9)
        assert own.values.tobytes() == both.values[:, [both.rows.index(row) for row in own.rows]].tobytes()
