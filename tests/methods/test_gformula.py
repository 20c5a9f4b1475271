import itertools
import tomllib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from cohortq import EstimationError, InputError
from cohortq.analysis.streams import Stream
from cohortq.study.preparation import generated_data, prepare_study
from support import ROOT
from support.studies import PERIODS, SPELLS, copies, noted, people, pick, spec, workers

SICK = {"name": "sick", "type": "binary", "model": "lag(a) + z"}
A = {"name": "a", "type": "binary", "model": "lag(a) + sick"}
DOSE = {"name": "dose", "type": "normal", "model": "sick + z"}
DEATH = {"name": "event", "model": "a + sick + z"}
BOTH = {"never": {"a": 0}, "always": {"a": 1}}


def source(shape=PERIODS, **options):
    analysis = {
        "method": "gformula",
        "variables": [SICK, A],
        "outcomes": [DEATH],
        "strategies": BOTH,
        **options,
    }
    return {"data": shape, "analyses": {"it": analysis}}


def run(frame=None, shape=PERIODS, **options):
    return noted(workers() if frame is None else frame, source(shape, **options))


def reference(frame, **options):
    return prepare_study(source(**options), data=frame).plan.run("", 0, 1)


def test_two_causes_under_staggered_entry_on_paper():
    """In period 0, 8 people: 2 die of `other`, and then 3 of the 6 left of `event`. In period 1 the 3 survivors
    are joined by 5: 4 die of `other`, and 1 of the 4 left of `event`.

    So the risks of `event` are 3/8, then 3/8 + 3/8 * 1/8; of `other`, 1/4, then 1/4 + 3/8 * 1/2. With `other`
    eliminated the risk of `event` is 1/2, then 1 - 1/2 * 3/4.
    """
    fates = [(k, 0, k < 2, 2 <= k < 5) for k in range(8)] + [(k, 1, 5 <= k < 9, k == 9) for k in range(5, 13)]
    frame = pd.DataFrame(fates, columns=["id", "t", "other", "event"])
    options = {
        "variables": [],
        "strategies": {},
        "outcomes": [{"name": name, "model": "t"} for name in ("other", "event")],
    }
    total, direct = run(frame, **options)[0], run(frame, eliminate=["other"], **options)[0]
    for quantity in ("risk", "observed_risk"):
        assert_allclose(pick(total, quantity), [1 / 4, 7 / 16, 3 / 8, 27 / 64, 5 / 8, 55 / 64], rtol=1e-9)
        assert_allclose(pick(direct, quantity), [1 / 2, 5 / 8], rtol=1e-9)
    assert list(total.outcome.unique()) == ["other", "event", "all_causes"]
    assert_allclose([pick(total, "rate"), pick(total, "observed_rate")], [[6 / 16, 4 / 16]] * 2, rtol=1e-9)


def test_the_simulation_agrees_with_the_sum_over_all_histories():
    frame = workers(400, periods=3, staggered=False).assign(
        before=lambda f: f.groupby("id").a.shift(fill_value=0)
    )
    results, _ = run(frame, samples=400_000)
    later = frame[frame.t > 0]
    sick, treated = (
        smf.logit(f, later).fit(disp=False).params for f in ("sick ~ before + z", "a ~ before + sick")
    )
    death, first = (
        smf.logit("event ~ a + sick + z", frame).fit(disp=False).params.to_numpy(),
        frame[frame.t == 0],
    )

    def survives(a, s):
        return 1 - expit(death[0] + death[1] * a + death[2] * s + death[3] * first.z)

    def chance(value, log_odds):
        return expit(log_odds if value else -log_odds)

    for strategy, fixed in (("natural", None), ("always", 1)):
        total = 0
        for path in itertools.product(
            itertools.product([0, 1], [0, 1] if fixed is None else [fixed]), repeat=2
        ):
            before = first.a if fixed is None else fixed
            mass = survives(before, first.sick)
            for s, a in path:
                mass = (
                    mass
                    * chance(s, sick.Intercept + sick.before * before + sick.z * first.z)
                    * survives(a, s)
                )
                mass = mass * (
                    chance(a, treated.Intercept + treated.before * before + treated.sick * s)
                    if fixed is None
                    else 1
                )
                before = a
            total += mass.mean()
        error = pick(results, "risk_mc_error", strategy=strategy, time=3)
        assert abs(pick(results, "risk", strategy=strategy, time=3) - (1 - total)) < 4 * error < 1e-3


@pytest.mark.parametrize(
    "options", [{"samples": 500}, {"samples": 9000}, {"samples": 3000, "allocate": "size"}]
)
def test_the_monte_carlo_error_is_the_spread_over_seeds(options):
    frame = workers().assign(size=lambda f: f.id % 25 == 0)
    estimator = (
        prepare_study(source(times=[8], subgroups=[], **options), data=frame).plan.methods["it"].reference
    )
    found = [estimator.estimate(Stream(seed, "", 0, "")) for seed in range(150)]
    values = pd.DataFrame([one.estimate for one in found], columns=[key[:2] for key in found[0].keys])
    for quantity, strategy in (("risk", "natural"), ("risk_difference", "never")):
        errors = values[(f"{quantity}_mc_error", strategy)]
        assert_allclose(np.sqrt((errors**2).mean()), values[(quantity, strategy)].std(), rtol=0.2)


@pytest.mark.parametrize("shape", [SPELLS, PERIODS])
def test_with_no_variables_it_is_standardization(shape):
    frame = people() if shape is SPELLS else workers().assign(a=lambda f: f.id % 2)
    shape, model = {**shape, "derive": {"az": "a * z"}}, "a + az + rcs(t, 3) + cum(a)"
    results, _ = run(frame, shape, variables=[], outcomes=[{"name": "event", "model": model}])
    wanted, _ = noted(frame, spec(shape, method="standardization", model=model, strategies=BOTH))
    for quantity in ("risk", "risk_difference", "risk_ratio", "observed_risk"):
        assert_allclose(pick(results, quantity), pick(wanted, quantity), rtol=1e-9)
    assert_allclose(pick(results, "prevented_per_1000"), -1000 * pick(wanted, "risk_difference"), rtol=1e-9)


def test_adding_a_strategy_changes_no_other():
    alone, more = run()[0], run(strategies={"half": {"a": "random() < 0.5"}, **BOTH})[0]
    assert np.array_equal(pick(alone, "risk", strategy="never"), pick(more, "risk", strategy="never"))
    same, notes = run(strategies={"same": {"a": "a"}})
    assert "'same' changes nobody" in notes
    assert not pick(same, "risk_difference").any() and pick(same, "intervened") == 0


def test_a_resample_is_the_analysis_of_its_copies():
    frame = workers()
    options = {
        "variables": [SICK, {**A, "by": "site"}, {**DOSE, "type": "normal"}],
        "outcomes": [{"name": "event", "model": "a + dose + z"}],
        "weights": [{"censoring": "lost", "model": "sick"}],
        "samples": 300_000,
        "allocate": "site",
        "times": [8],
    }
    counts = np.random.default_rng(0).multinomial(250, np.full(250, 1 / 250)).astype(float)
    estimator = prepare_study(source(**options), data=frame).plan.methods["it"].reference
    resampled, copied = (
        estimator.resample(counts, Stream(0, "", 1, "")),
        run(copies(frame, counts), **options)[0],
    )
    for quantity, tolerance in (("risk", 2e-3), ("observed_risk", 1e-9)):
        own = [key.quantity == quantity for key in resampled.keys]
        assert_allclose(resampled.estimate[own], pick(copied, quantity), atol=tolerance)


def test_fits_by_cohort_give_each_cohort_its_own_analysis_whatever_the_allocation():
    frame = workers(1500).assign(site=lambda f: np.where(f.id % 10 == 0, "small", "large"))
    by = {"variables": [{**SICK, "by": "site"}, {**A, "by": "site"}], "outcomes": [{**DEATH, "by": "site"}]}
    equal, plain = (run(frame, samples=200_000, **by, **more)[0] for more in ({"allocate": "site"}, {}))
    alone = run(frame[frame.site == "small"], samples=100_000)[0]
    assert_allclose(pick(equal, "risk", term=""), pick(plain, "risk"), atol=1.5e-3)
    assert_allclose(pick(equal, "risk", term="site=small"), pick(alone, "risk"), atol=3e-3)
    assert_allclose(pick(equal, "observed_risk", term="site=small"), pick(alone, "observed_risk"), rtol=1e-9)


def test_the_candidate_with_the_lowest_aic_is_used():
    frame, formulas = (
        workers(1000).assign(n=lambda f: f.sick + f.id % 3),
        ["1", "sick + z", "sick + z + site"],
    )
    variables = [
        SICK,
        A,
        {**DOSE, "model": None, "candidates": formulas},
        {"name": "n", "type": "count", "candidates": formulas},
    ]
    options = {
        "outcomes": [{"name": "event", "candidates": ["a + dose + n", "a + sick + z"]}],
        "first_period": "simulated",
    }
    results, notes = run(frame, variables=variables, **options)
    assert_allclose(
        pick(results, "aic", outcome="dose"), [smf.ols(f"dose ~ {f}", frame).fit().aic + 2 for f in formulas]
    )
    assert_allclose(
        pick(results, "aic", outcome="n"),
        [smf.poisson(f"n ~ {f}", frame).fit(disp=False).aic for f in formulas],
    )
    assert_allclose(
        pick(results, "aic", outcome="event")[1], smf.logit("event ~ a + sick + z", frame).fit(disp=False).aic
    )
    assert "outcomes.event uses the candidate with the lowest AIC: a + sick + z" in notes
    assert_allclose(pick(results, "risk"), pick(run(frame, first_period="simulated")[0], "risk"), rtol=1e-12)


def test_a_truncated_normal_is_fitted_by_maximum_likelihood():
    frame = workers(600).assign(dose=lambda f: 50 + f.dose.abs().clip(upper=3.5))
    variable = {**DOSE, "type": "truncated_normal", "lower": 50, "upper": 54}
    batch = reference(frame, variables=[SICK, A, variable], first_period="simulated")
    ours = [row.estimate for _, row in batch.coefficients if row.model == "variables.dose"]

    def cost(b):
        mean = b[0] + b[1] * frame.sick + b[2] * frame.z
        return -stats.truncnorm.logpdf(frame.dose, (50 - mean) / b[3], (54 - mean) / b[3], mean, b[3]).sum()

    assert_allclose(ours, optimize.minimize(cost, [51, 0, 0, 1], method="Nelder-Mead", tol=1e-9).x, atol=1e-4)


def kept(frame, **options):
    return pd.DataFrame(reference(frame, keep=2000, **options).simulated["it"])


def test_draws_are_clipped_to_the_range_fitted_unless_asked():
    frame = workers(40)
    seen = frame.dose[frame.groupby("id").cumcount() > 0]
    for clip in (True, False):
        rows = (
            kept(frame, variables=[SICK, A, {**DOSE, "clip": clip}]).groupby(["strategy", "person"]).tail(-1)
        )
        assert ((rows.dose.min(), rows.dose.max()) == (seen.min(), seen.max())) == clip


def test_a_visit_process_carries_values_forward_and_a_value_is_computed():
    frame = workers().assign(
        dose=lambda f: f.dose.where((f.sick == 1) | (f.groupby("id").cumcount() == 0)).ffill()
    )
    variables = [
        SICK,
        A,
        {**DOSE, "model": "z", "where": "sick == 1", "otherwise": "lag(dose)"},
        {"name": "year", "value": "lag(year) + 1"},
    ]
    rows = kept(frame.assign(year=frame.t + 1990), variables=variables)
    step = rows.groupby(["strategy", "person"]).dose.diff()
    assert (step[rows.sick == 0].dropna() == 0).all() and (step[rows.sick == 1].dropna() != 0).mean() > 0.99
    assert (rows.year == rows.period + 1990).all()
    notes = run(variables=variables[:3])[1]
    assert "'dose' differs from its `otherwise`" in notes


def test_history_before_entry_is_the_observed_one_and_while_ends_follow_up():
    frame = workers(staggered=False).assign(event=lambda f: f.event * (f.t >= 3))
    frame = frame[frame.groupby("id").t.transform("max") >= 3].assign(
        total=lambda f: f.groupby("id").a.cumsum()
    )
    variables = [SICK, A, {"name": "total", "value": "cum(a)"}]
    options = {"shape": {**PERIODS, "at_risk": "t >= 3"}, "variables": variables, "while": "t < 5 + (z > 0)"}
    rows = kept(frame, first_period="simulated", **options).query("strategy == 'never'")
    assert set(rows.period) == {3, 4, 5} and rows.groupby("person").total.nunique().max() == 1
    assert_allclose(rows.total[rows.period == 3].mean(), frame.total[frame.t == 2].mean(), atol=0.08)
    assert_allclose((rows.period == 5).sum() / 2000, (frame.z[frame.t == 3] > 0).mean(), atol=0.04)
    assert np.isnan(pick(run(frame, **options)[0], "risk", strategy="never", time=7))


def test_a_limit_far_in_the_tail_and_on_an_observed_first_period():
    frame, variable = workers().assign(dose=lambda f: np.exp(f.dose)), {**DOSE, "type": "lognormal"}
    strategies = {f"{limit}": {"dose": {"limit": limit}} for limit in (0, 1e-30, 2)}
    options = {
        "variables": [SICK, A, variable],
        "outcomes": [{"name": "event", "model": "dose"}],
        "strategies": strategies,
    }
    most = kept(frame, **options).groupby("strategy").dose.max()
    assert most["0"] == 0 and most["1e-30"] <= 1e-30 and 1.9 < most["2"] < 2 < most["natural"]


def test_the_natural_course_stands_beside_the_data():
    frame = workers(3000).assign(lost=0)
    frame = frame[frame.id.isin(frame.id[(frame.t == 7) | (frame.event == 1)])]
    results, notes = run(frame, samples=100_000)
    overall = results[results.time.isna()]
    total = frame.groupby("id").a.cumsum()
    assert_allclose(pick(overall, "observed_mean"), [frame.sick.mean(), frame.a.mean(), total.mean()])
    assert_allclose(pick(overall, "observed_sd", outcome="cum(a)"), total.std(ddof=0))
    assert_allclose(pick(results, "observed_mean", outcome="a")[1:], frame.groupby("t").a.mean())
    for quantity in ("mean", "sd", "rate"):
        assert_allclose(pick(overall, quantity), pick(overall, f"observed_{quantity}"), rtol=0.03)
    assert_allclose(pick(results, "intervened_time", strategy="never"), 0.38, atol=0.02)
    assert (
        pick(results, "intervened_time", strategy="never") < pick(results, "intervened", strategy="never") < 1
    )
    assert not notes


def test_a_natural_course_that_parts_from_the_data_is_noted():
    frame = workers(3000).assign(event=lambda f: f.event * (f.t < 3))
    assert "the natural course parts from the data: the risk of 'event'" in run(frame)[1]


def test_awkward_data_just_work():
    """Twenty levels, one so rare that resamples lack it; a period with no events; a spline outside its knots."""
    frame = workers(500).assign(
        job=lambda f: (f.id * f.t % 19).astype(str) + "x", event=lambda f: f.event * (f.t != 4)
    )
    frame.loc[frame.index[frame.t == 5][0], "job"] = "rare"
    variables = [SICK, A, {"name": "job", "type": "categorical", "model": "sick"}]
    outcome = {"name": "event", "model": "C(t) + job + rcs(cum(a), [0, 1, 2])"}
    study = source(variables=variables, outcomes=[outcome], samples=2000, times=[4, 5, 8])
    results, _ = noted(frame, study, **{"bootstrap.replicates": 20})
    assert not results.failed.any() and results.estimate.notna().all()
    assert_allclose(pick(results, "risk", time=5), pick(results, "risk", time=4), atol=1e-8)
    assert pick(results, "mean", outcome="job[rare]")[0] == pytest.approx(1 / len(frame), abs=5e-4)


@pytest.mark.parametrize(
    ("model", "rule", "message"),
    [
        ("log(dose + 9)", -9, "missing or infinite"),
        ("C(dose > 99) + z", 100, "do not determine"),
        ("dose + max(dose, 99)", 100, "do not determine"),
    ],
)
def test_a_strategy_that_the_models_cannot_answer_fails(model, rule, message):
    options = {"variables": [SICK, A, DOSE], "outcomes": [{"name": "event", "model": model}]}
    with pytest.raises(EstimationError, match=f"under 'it' .*{message}"):
        run(strategies={"it": {"dose": rule}}, **options)


def test_complete_cases():
    frame = workers().assign(z=lambda f: f.z.mask(f.id < 20))
    variables = [SICK, {**A, "model": "lag(a) + z"}]
    results, notes = run(frame, variables=variables, complete_cases=True)
    assert_allclose(results.estimate, run(frame.dropna(), variables=variables)[0].estimate, rtol=1e-9)
    assert "19 people lack a value at entry" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": [A, SICK]}, r"variables\.a: 'sick' is used before it is drawn"),
        ({"variables": [{**SICK, "model": "cum(a)"}, A]}, "'a' is used before it is drawn"),
        ({"variables": [SICK, {**A, "candidates": ["dose"]}, DOSE]}, "'dose' is used before it is drawn"),
        ({"variables": [A]}, "'sick' changes within a person, but nothing supplies it"),
        ({"strategies": {"s": {"aa": 1}}}, r"strategies\.s\.aa: there is no column 'aa'"),
        ({"strategies": {"s": {"dose": 1}}}, "no model uses 'dose'"),
        ({"strategies": {"s": {"a": {"limit": 1}}}}, "a limit needs a continuous"),
        ({"strategies": {"s": {"a": {"limt": 1}}}}, "Did you mean 'limit'"),
        ({"strategies": {"s": {"sick": "a"}}}, "the rule for 'sick': 'a' is used before"),
        ({"strategies": {"s": {"a": "lag(random())"}}}, "outside any history"),
        (
            {"variables": [SICK, A, {**DOSE, "type": "lognormal"}]},
            r"variables\.dose: 'dose' is 0 or less on \d+ rows",
        ),
        ({"variables": [SICK, A, {**DOSE, "type": "count"}]}, "not a count"),
        ({"variables": [SICK, {**A, "type": "absorbing"}]}, "goes back from 1 to 0"),
        ({"variables": [SICK, {**A, "type": None}]}, "give its `type`"),
        ({"variables": [SICK, A, A]}, "listed twice"),
        ({"variables": [SICK, {**A, "by": "sick"}]}, r"variables\.a\.by: 'sick' changes within a person"),
        ({"outcomes": [{**DEATH, "by": "id"}]}, r"there are no events: 'event' is never 1 \(id=\d+\)"),
        ({"where": "event == 0"}, "there are no events"),
        ({"eliminate": ["evnt"]}, "Did you mean 'event'"),
        ({"whlie": "t < 3"}, "Did you mean 'while'"),
        ({"weights": [{"exposure": "a", "model": "z"}]}, "Keep to `censoring`"),
    ],
)
def test_mistakes_are_found_before_anything_runs(options, message):
    with pytest.raises(InputError, match=message):
        prepare_study(source(**options), data=workers())


@pytest.mark.long
def test_the_silica_examples_models_recover_the_generators_truth():
    example = tomllib.loads((ROOT / "service/cohortq_service/examples/silica.toml").read_text())
    main, confounded = example["analyses"]["main"], example["analyses"]["silicosis"]
    analysis = {
        **main,
        "variables": main["variables"] + confounded["variables"],
        "terms": confounded["terms"],
        "times": [80],
        "samples": 20_000,
    }
    study = {
        "simulation": {
            "generator": "silica",
            "replicates": 8,
            "truth_n": 300_000,
            "parameters": {"n": 12_000},
        },
        "data": {"derive": example["data"]["derive"]},
        "terms": example["terms"],
        "analyses": {"it": analysis},
    }
    scored = noted(None, study)[0].query("quantity in ['risk', 'risk_difference'] and term == ''")
    assert (
        len(scored) == 33 and (scored.bias.abs() < 3.5 * np.hypot(scored.bias_mcse, scored.truth_mcse)).all()
    )
    assert pick(scored, "risk_difference", "truth", strategy="eliminate", outcome="all_causes") < -0.03
    frame = generated_data(study, None, None, 1)
    at_work = frame[frame.at_work == 1]
    assert 0.05 < (at_work.silica == 0).mean() < 0.5 and 0.02 < (frame.at_risk == 0).mean() < 0.2
    assert frame.cohort.nunique() == 5 and frame.silicosis.any() and "exposed" not in frame


def test_a_strategy_reaches_what_follows_from_it_in_an_observed_first_period():
    frame = workers().assign(total=lambda f: f.groupby("id").a.cumsum(), dose=lambda f: f.dose * f.a)
    by_value = run(
        frame,
        variables=[SICK, A, {"name": "total", "value": "lag(total) + a"}],
        outcomes=[{"name": "event", "model": "total"}],
    )[0]
    assert_allclose(
        pick(by_value, "risk"),
        pick(run(frame, outcomes=[{"name": "event", "model": "cum(a)"}])[0], "risk"),
        rtol=1e-12,
    )
    rows = kept(
        frame, variables=[SICK, A, {**DOSE, "where": "a == 1"}], outcomes=[{"name": "event", "model": "dose"}]
    )
    assert not rows.dose[rows.strategy == "never"].any() and rows.dose[rows.strategy == "always"].all()


def test_part_periods_are_noted():
    options = {"variables": [], "outcomes": [{"name": "event", "model": "a"}]}
    assert "within a period" in run(people().assign(time=lambda f: f.time - 0.5), SPELLS, **options)[1]
    assert (
        "within a period"
        not in run(people().assign(time=lambda f: f.time - 0.5 * f.event), SPELLS, **options)[1]
    )


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    "kind", ["binary", "categorical", "normal", "lognormal", "truncated_normal", "zero_inflated", "count"]
)
def test_each_type_is_refitted_as_on_the_copies(kind, released, monkeypatch):
    monkeypatch.setattr("cohortq.methods.gformula.fitting._BYTES_TO_RELEASE", 0 if released else 10**9)
    random, ids = np.random.default_rng(1), np.repeat(np.arange(60), 20)
    frame = pd.DataFrame({"id": ids, "t": np.tile(np.arange(20), 60), "z": random.normal(size=60)[ids]})
    amount, level = np.abs(2 + frame.z + random.normal(size=1200)), random.poisson(1, 1200)
    values = {"binary": level > 0, "categorical": level % 3, "count": level, "zero_inflated": amount * level}
    frame = frame.assign(x=values.get(kind, amount) * 1.0, event=(frame.t == 19) * (ids % 2))
    x = {"name": "x", "type": kind, "model": "z + t + lag(x)"} | ({"lower": 0} if "trunc" in kind else {})
    study = source(variables=[x], outcomes=[{"name": "event", "model": "x + z"}], strategies={})
    counts = random.poisson(1, 60).astype(float)
    whole, copied = (
        prepare_study(study, data=own).plan.methods["it"].reference.fitted[0]
        for own in (frame, copies(frame, counts))
    )
    for ours, theirs in zip(whole.parameters(counts), copied.parameters(None), strict=True):
        assert_allclose(ours[2], theirs[2], atol=1e-6)
    assert all(row.estimate is not None for row in whole.explain().coefficients)
