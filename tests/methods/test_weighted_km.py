import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from cohortq.analysis.streams import Stream
from cohortq.study.preparation import generated_data, prepare_study
from support import ROOT
from support.studies import PERIODS, SPELLS, estimator, noted, people, pick, spec, workers

BOTH = {"never": {"a": 0}, "treat": {"a": "sick"}}
WEIGHTS = [{"exposure": "a", "model": "lag(a) + sick"}, {"censoring": "lost", "model": "sick", "by": "t"}]
EXAMPLE = tomllib.loads((ROOT / "service/cohortq_service/examples/left_filtering.toml").read_text())


def curves(frame, shape=PERIODS, **options):
    return noted(frame, spec(shape, method="weighted_km", **options))


def test_two_periods_on_paper():
    """Of the unexposed in period 0, two have z = 0 and weight 3/2, and two have z = 1 and weight 2; one of the
    latter dies, a hazard of 2/7. Then one of the former is exposed and stops following. The two left have
    weights 3/2 * 2 and 2 * 1, and the first dies, a hazard of 3/5.
    """
    first = [(1, 0, 0, 0), (2, 0, 0, 0), (3, 0, 1, 1), (4, 1, 0, 0), (5, 1, 0, 1), (6, 1, 1, 1), (7, 1, 1, 1)]
    rows = [(*row, 0) for row in first] + [(1, 0, 0, 1, 1), (2, 0, 1, 0, 1), (4, 1, 0, 0, 1)]
    frame = pd.DataFrame(rows, columns=["id", "z", "a", "event", "t"])
    results, _ = curves(
        frame, strategies={"never": {"a": 0}}, weights=[{"exposure": "a", "model": "z", "by": "t"}]
    )
    assert_allclose(pick(results, "risk", strategy="never"), [2 / 7, 5 / 7], rtol=1e-8)
    assert_allclose(pick(results, "rmst", strategy="never"), [5 / 7, 1], rtol=1e-8)
    assert_allclose(pick(results, "risk", strategy="natural"), [4 / 7, 5 / 7], rtol=1e-8)


@pytest.mark.parametrize("rmst_from", [None, 1])
@pytest.mark.parametrize("continuous", [False, True])
def test_every_robust_error_is_the_root_of_the_summed_squared_derivatives(continuous, rmst_from):
    """Differentiate each estimate by each person's count. People follow both strategies, so contrasts covary."""
    frame = workers(120).assign(
        entry=lambda f: f.t * 1.3, exit=lambda f: f.entry + 1.3 - f.id / 200 * (f.lost + f.event)
    )
    shape = {"id": "id", "entry": "entry", "exit": "exit"} if continuous else PERIODS
    strategies = {"well": {"sick": 0}, "steady": {"a": "first(a)"}}
    prepared = estimator(
        frame,
        shape,
        method="weighted_km",
        competing="lost",
        strategies=strategies,
        reference="well",
        times=[2, 4],
        rmst_from=rmst_from,
    )
    found = prepared.estimate(Stream(0, "", 0, ""))
    slopes = [
        (prepared.resample(1 + d, None).estimate - prepared.resample(1 - d, None).estimate) / 2e-6
        for d in np.eye(120) * 1e-6
    ]
    assert {key.quantity for key in found.keys[: len(slopes[0])]} == {
        "risk",
        "risk_difference",
        "risk_ratio",
        "rmst",
        "rmst_difference",
        "time_lost",
        "time_lost_difference",
    }
    assert np.isfinite(slopes).mean() > 0.9
    wanted, errors = np.linalg.norm(slopes, axis=0), found.se[: len(slopes[0])]
    moved = wanted > 1e-7
    assert moved.mean() > 0.7 and np.isnan(errors[wanted == 0]).all()
    assert_allclose(errors[moved], wanted[moved], rtol=1e-5)


def test_known_risks_are_recovered_with_their_coverage():
    process = {
        "generator": "declared",
        "replicates": 150,
        "truth_n": 400_000,
        "periods": 4,
        "parameters": {"n": 3000},
        "baseline": [{"name": "frail", "bernoulli": 0.3, "unmeasured": True}],
        "variables": [
            {"name": "sick", "bernoulli": "expit(-1.5 + 2 * frail + lag(a))"},
            {"name": "a", "bernoulli": "expit(0.2 - sick + lag(a))"},
        ],
        "censoring": [{"name": "lost", "hazard": "expit(-3 + 1.5 * sick)"}],
        "outcomes": [{"name": "event", "hazard": "expit(-3 + 1.5 * frail + 0.5 * a)"}],
    }
    study = spec({}, method="weighted_km", strategies=BOTH, weights=WEIGHTS, times=[4])
    scored = noted(None, {**study, "simulation": process})[0].dropna(subset="truth")
    assert (
        len(scored) == 12 and (scored.bias.abs() < 3.5 * np.hypot(scored.bias_mcse, scored.truth_mcse)).all()
    )
    assert scored.coverage.between(0.9, 1).all()


def test_an_empty_risk_set_is_a_flagged_gap():
    results, notes = curves(workers(), observed="t != 4")
    assert list(np.isnan(pick(results, "risk"))) == [False] * 4 + [True] * 4
    assert "'natural' has an empty risk set at 5" in notes
    results, notes = curves(
        people().query("a == 0 or time < 6").assign(event=lambda f: f.event * (f.time != 5)),
        SPELLS,
        by="a",
        times=[5, 8],
    )
    assert (
        list(np.isnan(pick(results, "risk"))) == [False, False, False, True]
        and "'a=1' has an empty risk set" in notes
    )
    assert "nobody follows 'two'" in curves(workers(), strategies={"two": {"a": 2}})[1]


def test_a_curve_that_reaches_certainty_has_no_gap():
    frame = pd.DataFrame({"id": range(4), "a": [0, 0, 1, 1], "time": [1.0, 2, 3, 4], "event": [1, 1, 1, 0]})
    results, notes = curves(frame, SPELLS, by="a")
    assert list(pick(results, "risk", strategy="a=0")) == [0.5, 1, 1, 1] and not notes


def test_a_period_in_which_nobody_is_censored():
    results, _ = curves(
        workers().assign(lost=lambda f: f.lost * (f.t != 2)), strategies=BOTH, weights=WEIGHTS
    )
    assert results.query("time <= 5").estimate.notna().all()


def test_a_numerator_that_would_bias_a_curve_is_noted():
    for strategies, numerator, noted_ in (
        ({"never": {"a": 0}}, "lag(a) + t", False),
        ({"never": {"a": 0}}, "z", True),
        (BOTH, "lag(a)", True),
    ):
        notes = curves(workers(), strategies=strategies, weights=[{**WEIGHTS[0], "numerator": numerator}])[1]
        assert ("the numerator of weights[1]" in notes) == noted_


def left_filtering(replicates, **parameters):
    simulation = {**EXAMPLE["simulation"], "replicates": replicates, "scenarios": {}}
    return {**EXAMPLE, "simulation": {**simulation, "parameters": {**simulation["parameters"], **parameters}}}


def test_the_aalen_filter_recovers_the_exact_truth_and_the_plain_estimator_does_not():
    results = noted(None, left_filtering(12, n=40_000, death_cancer_years=0))[0].query(
        "quantity == 'rmst' and time == 20"
    )
    plain, filtered = (results[results.analysis == name] for name in ("wkm", "awkm"))
    assert list(plain.strategy) == list(filtered.strategy) == ["never", "always"]
    assert (plain.bias > 0.6).all() and (filtered.bias.abs() < 3.5 * filtered.bias_mcse).all()


def test_the_exact_truth_is_what_the_generator_gives_without_deaths_or_a_late_registry():
    study = left_filtering(
        6, death_intercept=-50, death_cancer_years=0, registry_max=0, work_health=-1.5, p_susceptible=0.5
    )
    results = noted(None, study)[0].query(
        "analysis == 'wkm' and quantity == 'risk' and time in [1, 2, 10, 20]"
    )
    assert len(results) == 8 and results.truth.notna().all()
    assert_allclose(results.estimate, results.truth, atol=0.002)


def test_alike_people_analysed_once_give_the_same_numbers():
    study = left_filtering(1, n=30_000)
    batch = prepare_study(study).plan.run("base", 1, 1)
    results, _ = noted(generated_data(study, None, None, 1), {"data": PERIODS, "analyses": study["analyses"]})
    results = results[~results.quantity.str.contains("imbalance")]
    assert_allclose(batch.values[0], results[["estimate", "se", "lower", "upper"]], rtol=1e-7, atol=1e-12)


def test_under_natural_assignment_almost_nobody_stays_unexposed():
    notes = noted(None, left_filtering(1, n=50_000, assignment="natural"))[1]
    assert "'never' has almost no followers" in notes and "'always' has almost no" not in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "site", "strategies": BOTH}, "not both"),
        ({"by": "site", "reference": "site=eats"}, "Did you mean 'site=east'"),
        ({"by": "z"}, "groups"),
        ({"by": "sick"}, "group changes"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        curves(workers(), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"event": "seen"},
        {"event": "cancer", "where": "seen >= 0", "complete_cases": True},
        {"event": "cancer", "weights": [{"censoring": "off", "model": "w"}]},
    ],
)
def test_notes_count_people_and_not_kinds_of_them(options):
    derive = {"seen": "where(t == 3 and w, log(-1), cancer)", "off": "t == 3 and w"}
    analyses = {"it": {"method": "weighted_km", **options}}
    study = left_filtering(1, n=30_000) | {"data": {"derive": derive}, "analyses": analyses}
    collapsed, whole = (prepare_study(study | more).plan for more in ({}, {"bootstrap": {"replicates": 2}}))
    of_kinds, of_people = (
        [note for note in plan.run("base", 0, 1).notes if note.level == "warning"]
        for plan in (collapsed, whole)
    )
    assert of_kinds == of_people != []
