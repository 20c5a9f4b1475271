import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from cohortq import EstimationError, InputError
from support.studies import PERIODS, SPELLS, noted, people, pick, spec, workers

BOTH = {"never": {"a": 0}, "always": {"a": 1}}


def standardize(frame, shape=SPELLS, strategies=BOTH, **options):
    return noted(frame, spec(shape, method="standardization", strategies=strategies, **options))[0]


def test_two_strata_on_paper():
    """Hazards are 1/4 unexposed and 1/2 exposed where z = 0; 1/2 and 3/4 where z = 1. Half have each z.

    Never exposed, the risk is (1/4 + 1/2) / 2 after one period and 1 - (9/16 + 1/4) / 2 after two.
    Always exposed, it is (1/2 + 3/4) / 2 and then 1 - (1/4 + 1/16) / 2.
    """
    rows = []
    for z, a, hazard in [(0, 0, 0.25), (0, 1, 0.5), (1, 0, 0.5), (1, 1, 0.75)]:
        fates = {(1, 1): hazard, (2, 1): (1 - hazard) * hazard, (2, 0): (1 - hazard) ** 2}
        rows += [(z, a, *fate) for fate, share in fates.items() for _ in range(round(16 * share))]
    frame = pd.DataFrame(rows, columns=["z", "a", "time", "event"])
    results = standardize(frame, {"exit": "time"}, model="a * z", reference="never")
    never, always = np.array([3 / 8, 19 / 32]), np.array([5 / 8, 27 / 32])
    assert_allclose(pick(results, "risk", strategy="never"), never, rtol=1e-10)
    assert_allclose(pick(results, "risk_difference", strategy="always"), always - never, rtol=1e-10)
    assert_allclose(pick(results, "risk_ratio", strategy="always"), always / never, rtol=1e-10)
    assert list(pick(results, "risk", "time", strategy="natural")) == [1, 2]


def test_a_known_risk_is_recovered_despite_confounding_and_censoring():
    random, n = np.random.default_rng(0), 60_000
    z = random.random(n) < 0.4
    a = random.random(n) < np.where(z, 0.8, 0.2)
    death, loss = random.geometric(expit(-3 + 0.5 * a + 1.2 * z)), random.geometric(np.where(z, 0.1, 0.02))
    end = np.minimum(loss, 10)
    frame = pd.DataFrame({"z": z, "a": a, "time": np.minimum(death, end), "event": death <= end})
    results = standardize(frame, {"exit": "time"}, model="a + z + t", times=[10])
    for name, a in (("never", 0), ("always", 1)):
        truth = 1 - 0.6 * expit(3 - 0.5 * a) ** 10 - 0.4 * expit(1.8 - 0.5 * a) ** 10
        assert_allclose(pick(results, "risk", strategy=name), truth, atol=0.008)


def test_a_saturated_model_gives_kaplan_meier_under_staggered_entry():
    results = standardize(workers(), PERIODS, {}, model="C(t)")
    hazard = workers().groupby("t").event.mean()
    for quantity in ("risk", "observed_risk"):
        assert_allclose(pick(results, quantity), 1 - (1 - hazard).cumprod(), rtol=1e-9)


def test_histories_keep_what_happened_before_entry_and_follow_the_strategy_after():
    frame = workers(600).assign(dose=lambda f: f.id % 3, event=lambda f: f.event * (f.t >= 3))
    results = standardize(
        frame, {**PERIODS, "at_risk": "t >= 3"}, {"one": {"dose": 1}}, model="cum(dose) + z"
    )

    frame["total"] = frame.groupby("id").dose.cumsum()
    followed = frame[frame.t >= 3]
    fit = sm.Logit(followed.event, sm.add_constant(followed[["total", "z"]])).fit(disp=False, tol=1e-13)
    first = followed.groupby("id").head(1)
    total = (first.total - first.dose).to_numpy()[:, None] + np.arange(1, 6)
    hazard = expit(
        fit.params["const"] + fit.params["total"] * total + fit.params["z"] * first[["z"]].to_numpy()
    )
    assert_allclose(
        pick(results, "risk", strategy="one"), 1 - (1 - hazard).cumprod(axis=1).mean(axis=0), rtol=1e-8
    )


def test_derived_columns_are_recomputed_under_a_strategy():
    derived = standardize(
        people(), {**SPELLS, "derive": {"az": "a * z", "twice": "2 * az"}}, model="a + z + twice"
    )
    assert_allclose(derived.estimate, standardize(people(), model="a * z").estimate, rtol=1e-8, atol=1e-12)


def test_an_exposure_with_text_levels():
    strategies = {"top": {"group": "top"}, "mixed": {"group": "where(z > 0, 'top', group)"}}
    text = standardize(people(), strategies=strategies, model="group + z")
    coded = people().assign(group=lambda f: f.group.map({"low": 0, "mid": 1, "top": 2}))
    strategies = {"top": {"group": 2}, "mixed": {"group": "where(z > 0, 2, group)"}}
    assert_allclose(text.estimate, standardize(coded, strategies=strategies, model="C(group) + z").estimate)


def test_spells_are_cut_into_the_periods_that_they_touch():
    frame = people().assign(entry=lambda f: f.id % 3, time=lambda f: f.time + f.entry)
    long = frame.loc[frame.index.repeat(frame.time - frame.entry)]
    long = long.assign(
        t=long.groupby("id").cumcount() + long.entry, event=lambda f: f.event * (f.t == f.time - 1)
    )
    ragged = frame.assign(entry=frame.entry + 0.25, time=frame.time - 0.5)
    middle = (ragged.entry + ragged.time) / 2
    split = pd.concat([ragged.assign(time=middle, event=0), ragged.assign(entry=middle)])
    for options in ({}, {"where": "2 <= t < 9"}):
        wanted = standardize(long, PERIODS, model="a + t + z", **options)
        for spells in (frame, ragged, split):
            found = standardize(spells, {**SPELLS, "entry": "entry"}, model="a + t + z", **options)
            pd.testing.assert_frame_equal(found, wanted, rtol=1e-9)


def test_a_risk_that_the_data_cannot_determine_is_a_failure():
    frame = people().assign(a=lambda f: f.a * (f.group != "top"))
    with pytest.raises(
        EstimationError, match="risk under 'always' needs a term that the data do not determine"
    ):
        standardize(frame, model="a * group")
    assert standardize(frame, strategies={"never": {"a": 0}}, model="a * group").estimate.notna().all()


def test_a_ratio_to_no_risk_is_left_empty():
    frame = people().assign(event=lambda f: f.event * f.a)
    options = {"model": "a + t", "strategies": BOTH, "reference": "never", "times": [5]}
    results, notes = noted(frame, spec(SPELLS, method="standardization", **options))
    assert "risk_ratio has no finite value on 2 rows" in notes
    assert pick(results, "risk", strategy="never") == 0
    assert np.isnan(pick(results, "risk_ratio", strategy="always"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "z"}, r"strategies\.never: the model does not use 'a'"),
        ({"strategies": {"s": {"b": 1}}}, r"strategies\.s\.b: there is no column 'b'"),
        ({"strategies": {"s": {"t": 1}}}, "is the time"),
        ({"strategies": {"s": {"group": "tops"}}}, "never 'tops'. Did you mean 'top'"),
        ({"strategies": {"s": {"a": {"limit": 1}}}}, "must be a number or an expression"),
        ({"strategies": {"s": {"a": "lag(a)"}}}, "looks back"),
        ({"strategies": {"natural": {"a": 1}}}, "means no intervention"),
        ({"model": "C(a)", "strategies": {"s": {"a": 2}}}, "no level '2'"),
        ({"reference": "nevr"}, "Did you mean 'never'"),
        ({"times": [13]}, "13 is not the end of a period. Choose whole numbers from 1 to 12"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        standardize(people(), **{"model": "a + t + group", **options})


def test_a_time_varying_covariate_is_refused():
    with pytest.raises(InputError, match="'sick' changes within a person"):
        standardize(workers(), PERIODS, {}, model="sick + t")
    assert len(standardize(workers(), PERIODS, {}, model="first(sick) + t")) == 16


def test_the_natural_course_keeps_the_confounding_that_exposure_weights_remove():
    weights = [{"exposure": "a", "model": "z"}]
    results = standardize(people(), model="a + C(t)", weights=weights)
    plain = standardize(people(), model="a + C(t)")
    assert_allclose(
        pick(results, "risk", strategy="natural"), pick(plain, "risk", strategy="natural"), rtol=1e-9
    )
    assert abs(pick(results, "risk", strategy="never") - pick(plain, "risk", strategy="never")).max() > 0.02


def test_the_observed_risk_is_not_stabilised():
    entry = {"censoring": "lost", "model": "z + sick"}
    plain, stable = (
        standardize(workers(), PERIODS, {}, model="z + t", weights=[e])
        for e in (entry, {**entry, "numerator": "z"})
    )
    assert_allclose(pick(stable, "observed_risk"), pick(plain, "observed_risk"), rtol=1e-12)


def test_weights_obey_a_condition_that_also_mentions_the_period():
    options = {"model": "a + t", "weights": [{"exposure": "a", "model": "z"}]}
    results = standardize(people(), where="t < 99 and group == 'low'", **options)
    assert results.equals(standardize(people(), where="group == 'low'", **options))
    with pytest.raises(InputError, match="a condition of its own"):
        standardize(people(), where="t < 99 or group == 'low'", **options)


def test_a_derived_history_cannot_lose_the_spells_before_entry():
    frame = pd.concat([people().assign(entry=-1, time=0, event=0), people().assign(entry=0, a=0)])
    shape = {**SPELLS, "entry": "entry", "at_risk": "entry == 0", "derive": {"once": "ever(a)"}}
    with pytest.raises(InputError, match="cannot see spells that are left out"):
        standardize(frame, shape, {}, model="once + t")


def test_a_level_that_a_resample_lacks_spares_the_strategies_that_avoid_it():
    frame = people().assign(group=lambda f: f.group.mask(f.id == 1, "rare"), top=1)
    source = spec(
        SPELLS, method="standardization", model="group + t", strategies={"top": {"group": "top"}}, times=[5]
    )
    assert not noted(frame, source, **{"bootstrap.replicates": 40})[0].failed.any()


def test_complete_cases_cover_everybody_who_is_averaged_over():
    frame = people().assign(z=lambda f: f.z.mask(f.id < 30), event=lambda f: f.event.mask(f.id < 10))
    assert standardize(frame, model="a + z", complete_cases=True).equals(
        standardize(frame.dropna(), model="a + z")
    )
    filled = {"model": "a + isna(z) + t:where(isna(z), 0, z)"}
    assert standardize(frame, complete_cases=True, **filled).equals(standardize(frame, **filled))
