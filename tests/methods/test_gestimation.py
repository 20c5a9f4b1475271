import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize
from scipy.special import expit

from cohortq import EstimationError, InputError
from cohortq.study.preparation import generated_data, prepare_study
from support.studies import PERIODS, SPELLS, analyse, noted, pick, spec, workers

EXPOSURE = {"name": "exposed", "model": "lag(exposed) + sick", "where": "at_work == 1"}
AFT = {
    "method": "snaftm",
    "event": "died",
    "event_time": "death_time",
    "follow_up_end": "end",
    "exposure": EXPOSURE,
}
CFT = {"method": "sncftm", "event": "died", "follow_up_end": "end", "exposure": EXPOSURE}
LOSS = [{"censoring": "lost", "model": "sick + exposed"}]


def simulation(analysis, replicates=1, **parameters):
    keys = {
        "generator": "healthy_worker",
        "replicates": replicates,
        "truth_n": 20_000,
        "parameters": parameters,
    }
    return {"simulation": keys, "analyses": {"it": analysis}}


def cohort(**parameters):
    return generated_data(simulation(AFT, **parameters), None, None, 1).astype(float)


def test_an_accelerated_failure_time_on_paper():
    """The unexposed die at 2 and 4, the exposed at 1 and 2. With no censoring in reach, H is equal in the two
    groups when exp(psi) = 2; the exposure model is fitted on first rows, where exposure is decided.
    """
    frame = pd.DataFrame({"id": range(4), "a": [0, 0, 1, 1], "time": [2, 4, 1, 2], "event": 1})
    options = {"exposure": {"name": "a", "model": "1", "where": "t == 0"}, "follow_up_end": 1000}
    results, notes = noted(frame, spec(SPELLS, method="snaftm", **options))
    assert_allclose([pick(results, "psi"), pick(results, "time_ratio")], [[np.log(2)], [0.5]], rtol=1e-9)
    assert pick(results, "artificially_censored") == 0
    assert (
        "open-ended" in notes
        and np.isinf([pick(results, "psi", "lower"), pick(results, "psi", "upper")]).all()
    )


@pytest.mark.parametrize("blip", ["declining", "constant"])
def test_a_cumulative_failure_time_on_paper(blip):
    """In one period 2 of 100 unexposed die, and 3 of 50 exposed: exp(psi) = 3, and the risks are those shares."""
    frame = pd.DataFrame(
        {
            "id": range(150),
            "t": 0,
            "a": np.arange(150) >= 100,
            "event": np.isin(np.arange(150), [0, 1, 100, 101, 102]),
        }
    )
    results = analyse(
        frame, PERIODS, method="sncftm", blip=blip, exposure={"name": "a", "model": "1"}, reference="never"
    )
    assert_allclose(pick(results, "hr"), 3, rtol=1e-8)
    assert_allclose(pick(results, "risk"), [5 / 150, 0.02, 0.06], rtol=1e-8)


def onward_weights(frame):
    stays = (
        1
        - sm.Logit(frame.lost, sm.add_constant(frame[["sick", "exposed"]]))
        .fit(disp=False, tol=1e-12)
        .predict()
    )
    factors = pd.Series((1 - frame.lost) / stays)
    return factors[::-1].groupby(frame.id).cumprod()[::-1]


@pytest.mark.parametrize(
    ("psi", "loss", "dose"),
    [(0.5, False, False), (-0.6, True, False), (0.4, False, True), (-0.4, True, True)],
)
def test_snaftm_equals_the_wald_test_inverted_with_statsmodels(psi, loss, dose):
    frame = cohort(n=2500, psi=psi, loss=loss).assign(
        before=lambda f: f.groupby("id").exposed.shift(fill_value=0)
    )
    if dose:
        frame["exposed"] *= 0.5 + frame.id % 7 / 6
        frame["before"] = frame.groupby("id").exposed.shift(fill_value=0)
    weight = onward_weights(frame) if loss else pd.Series(1.0, frame.index)
    rows = (frame.at_work == 1) & (weight > 0)

    def delta(value):
        length = np.where(frame.died == 1, frame.death_time - frame.t, 1)
        h = (np.exp(value * frame.exposed) * length).groupby(frame.id).transform("sum")
        bound = frame.end * min(1, np.exp(value * frame.exposed.max()))
        died = frame.groupby("id").died.transform("max") == 1
        return np.where(died, np.minimum(h, bound), bound), died & (h <= bound)

    def wald(value):
        x = sm.add_constant(frame[["before", "sick", "end"]].assign(delta=delta(value)[0]))[rows]
        model = sm.GLM(
            frame.exposed[rows], x, None if dose else sm.families.Binomial(), var_weights=weight[rows]
        )
        fit = model.fit(tol=1e-12)
        if not loss and not dose:
            return fit.tvalues["delta"]
        scores = (x.mul(weight[rows] * fit.resid_response, axis=0)).groupby(
            frame.id
        ).sum() @ fit.normalized_cov_params["delta"]
        return fit.params["delta"] / np.linalg.norm(scores)

    results = analyse(frame, PERIODS, **AFT, weights=LOSS if loss else [])
    found = [pick(results, "psi", column)[0] for column in ("lower", "estimate", "upper")]
    assert_allclose(np.abs([wald(value) for value in found]), [1.959964, 0, 1.959964], atol=1e-4)

    first = ~frame.id.duplicated()
    time, event, w = (np.asarray(x)[first] for x in (*delta(found[1]), weight))
    best = minimize(
        lambda p: w @ (np.exp(p[0]) * time ** p[1] - event * (p[0] + np.log(p[1] * time ** p[1]))),
        [-4, 1],
        method="Nelder-Mead",
        tol=1e-10,
    )
    assert_allclose(
        [pick(results, "shape"), np.log(pick(results, "hr"))],
        [[best.x[1]], [best.x[1] * found[1]]],
        rtol=1e-5,
    )
    assert pick(results, "artificially_censored") == frame.died.sum() - event.sum() > 0
    curve = results[results.quantity == "test_statistic"]
    assert np.interp(found[2], curve.term.str[4:].astype(float), curve.estimate.abs()) == pytest.approx(
        1.96, abs=0.15
    )


@pytest.mark.parametrize("blip", ["declining", "constant"])
def test_sncftm_equals_its_definition(blip):
    frame = cohort(n=1500, loss=True).assign(before=lambda f: f.groupby("id").exposed.shift(fill_value=0))
    work = frame[frame.at_work == 1]
    fit = sm.Logit(work.exposed, sm.add_constant(work[["before", "sick", "end"]])).fit(disp=False, tol=1e-12)
    frame["term"] = (fit.resid_response * onward_weights(frame)).fillna(0)
    cases = [rows for _, rows in frame.groupby("id") if rows.died.any()]

    def equation(psi):
        total = 0
        for rows in cases:
            for j in range(len(rows), int(rows.end.iloc[0]) + 1):
                ratio = np.exp(psi * rows.exposed.to_numpy())
                blips = 1 + (ratio - 1) / (j - np.arange(len(rows))) if blip == "declining" else ratio
                total += rows.term.to_numpy() @ (1 / blips[::-1].cumprod()[::-1])
        return total

    results = analyse(frame, PERIODS, **CFT, blip=blip, weights=LOSS)
    assert_allclose(pick(results, "psi"), brentq(equation, -0.1, 2), atol=1e-8)


@pytest.mark.parametrize("loss", [False, True])
@pytest.mark.parametrize("psi", [-0.5, 0.0, 0.5])
def test_snaftm_is_unbiased_and_covers(psi, loss):
    study = simulation({**AFT, "weights": LOSS if loss else []}, 60, n=4000, psi=psi, loss=loss)
    row = noted(None, study)[0].query("quantity == 'psi'").iloc[0]
    assert row.truth == psi and row.failed <= 1
    assert abs(row.bias) < 3 * row.bias_mcse < 0.13 and row.coverage > 0.87


def blipped_up(hazard, exposure, psi, blip):
    """Exposure in period m multiplies the risk from m to each later time by its blip."""
    periods = exposure.shape[1]
    risk = np.outer(hazard, np.arange(periods + 1))
    for m in range(periods):
        ratio = np.exp(psi * exposure[:, [m]])
        blips = 1 + (ratio - 1) / np.arange(1, periods - m + 1) if blip == "declining" else ratio
        risk[:, m + 1 :] = risk[:, [m]] + blips * (risk[:, m + 1 :] - risk[:, [m]])
    return risk[:, 1:]


def own_model(random, n, psi, blip, loss, dose, periods=5):
    """Rare deaths that follow the cumulative failure time model. Frailty shows only through `sick`."""
    frail, a = random.random(n) < 0.3, np.zeros((n, periods + 1))
    sick, lost = np.zeros((n, periods)), np.zeros((n, periods))
    for t in range(periods):
        sick[:, t] = random.random(n) < expit(-1.5 + 2.5 * frail + a[:, t])
        a[:, t + 1] = (
            random.uniform(0, 1, n) + 0.5 * (1 - sick[:, t])
            if dose
            else random.random(n) < expit(0.3 - 1.5 * sick[:, t] + a[:, t])
        )
        lost[:, t] = loss & (random.random(n) < expit(-3 + sick[:, t] + 0.5 * a[:, t + 1]))
    dead = random.random((n, 1)) < blipped_up(np.where(frail, 0.008, 0.002), a[:, 1:], psi, blip)
    gone = np.cumsum(np.column_stack([np.zeros(n), (dead | (lost == 1))[:, :-1]]), axis=1) > 0
    id, t = np.nonzero(~gone)
    return pd.DataFrame(
        {
            "id": id,
            "t": t,
            "sick": sick[~gone],
            "exposed": a[:, 1:][~gone],
            "lost": lost[~gone],
            "died": (dead & (lost == 0))[~gone],
        }
    )


@pytest.mark.parametrize(
    ("psi", "blip", "loss", "dose"),
    [
        *((psi, "declining", loss, False) for psi in (-0.5, 0.0, 0.5) for loss in (False, True)),
        *((psi, "constant", True, False) for psi in (-0.15, 0.0, 0.3)),
        (0.5, "declining", True, True),
    ],
)
def test_sncftm_is_unbiased_where_its_model_holds(psi, blip, loss, dose):
    random, found = np.random.default_rng(0), []
    options = {
        "method": "sncftm",
        "event": "died",
        "blip": blip,
        "weights": LOSS if loss else [],
        "times": [5],
    }
    for _ in range(10):
        frame = own_model(random, 40_000, psi, blip, loss, dose)
        results = analyse(
            frame, PERIODS, exposure={"name": "exposed", "model": "sick + lag(exposed)"}, **options
        )
        found.append([*pick(results, "psi"), *pick(results, "risk")[1:]])
    always = blipped_up([0.0038], np.ones((1, 5)), psi, blip)[0, -1]
    # With ten replicates, 4.3 is Student's t at 0.001.
    errors = np.std(found, axis=0, ddof=1) / np.sqrt(10)
    assert (np.abs(np.mean(found, axis=0) - [psi, 0.019, always]) < 4.3 * errors).all() and errors[0] < 0.1


def test_the_generator_follows_its_equations():
    frame = cohort(n=30_000, psi=0.7, loss=True).assign(
        before=lambda f: f.groupby("id").exposed.shift(fill_value=0)
    )
    assert list(frame)[:9] == ["id", "t", "end", "sick", "at_work", "exposed", "lost", "died", "death_time"]
    assert set(frame.end) == set(range(10, 21)) and (frame.at_work[frame.t == 0] == 1).all()
    work, dead = frame[frame.at_work == 1], frame[frame.died == 1]
    assert_allclose(
        sm.Logit(work.exposed, sm.add_constant(work[["before", "sick"]])).fit(disp=False).params,
        [-0.5, 1.5, -0.8],
        atol=0.04,
    )
    assert (
        (dead.t < dead.death_time) & (dead.death_time <= dead.t + 1)
    ).all() and frame.death_time.count() == len(dead)
    first = frame[(frame.t == 0) & (frame.lost == 0)]
    assert_allclose(first.died.mean(), 0.02 * np.exp(0.7 * first.exposed).mean(), rtol=0.15)


@pytest.mark.parametrize("analysis", [AFT, CFT], ids=["snaftm", "sncftm"])
def test_what_is_not_a_number_is_said(analysis):
    frame = cohort(n=1500)
    with pytest.raises(EstimationError, match="no root in `psi_range`"):
        analyse(frame, PERIODS, **analysis, psi_range=[2, 3])
    with pytest.raises(InputError, match="'exposed' never varies"):
        analyse(frame.assign(exposed=frame.at_work), PERIODS, **analysis)
    with pytest.raises(EstimationError, match="no effect to estimate"):
        analyse(frame.assign(exposed=frame.at_work * frame.sick), PERIODS, **analysis)


@pytest.mark.parametrize("analysis", [AFT, {**CFT, "blip": "constant"}], ids=["snaftm", "sncftm"])
def test_several_roots_are_named(analysis):
    frame = generated_data({**simulation(AFT, n=80), "seed": 4}, None, None, 1)
    with pytest.raises(EstimationError, match=r"several roots \(near -?\d"):
        analyse(frame, PERIODS, **analysis, psi_range=[-3, 3])


def test_an_event_that_is_not_rare_is_noted():
    options = {
        "exposure": {"name": "a", "model": "sick"},
        "weights": [{"censoring": "lost", "model": "sick"}],
    }
    notes = noted(workers(1000, effect=1.5), spec(PERIODS, method="sncftm", **options))[1]
    assert "not rare within a period" in notes and "time since entry" in notes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"follow_up_end": None}, "follow-up stops before its end, with no event and no censoring"),
        ({"follow_up_end": 10}, "goes on after follow_up_end"),
        ({"follow_up_end": "end + t"}, "changes within a person"),
        ({"event_time": "end"}, "outside its period"),
        ({"where": "t != 3"}, "periods are skipped"),
        ({"weights": [{**LOSS[0], "numerator": "1"}]}, "no `numerator`"),
        ({"exposure": {**EXPOSURE, "model": "exposed"}}, "only through its past"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        prepare_study(spec(PERIODS, **{**AFT, **changes}), data=cohort(n=300))


def test_an_end_of_follow_up_within_a_period():
    random, n = np.random.default_rng(0), 60_000
    a, end = random.integers(0, 2, n), random.uniform(2, 6, n)
    time = random.exponential(20, n) * np.exp(-0.5 * a)
    frame = pd.DataFrame(
        {"id": range(n), "a": a, "end": end, "time": np.minimum(time, end), "event": time < end}
    )
    exposure = {"name": "a", "model": "1", "where": "t == 0"}
    results = analyse(frame, SPELLS, method="sncftm", exposure=exposure, follow_up_end="end")
    assert_allclose(
        pick(results, "risk", strategy="natural"), (time[:, None] < np.arange(1, 6)).mean(axis=0), atol=0.006
    )
    common = frame.assign(time=np.minimum(time, 2.5), event=time < 2.5)
    implied, stated = (
        analyse(common, SPELLS, method="snaftm", exposure=exposure, **k) for k in ({}, {"follow_up_end": 2.5})
    )
    assert implied.equals(stated)
    with pytest.raises(InputError, match="begins within a period"):
        analyse(
            common.assign(entry=common.time / 2),
            {**SPELLS, "entry": "entry"},
            method="snaftm",
            exposure=exposure,
        )


def test_exposure_may_be_unknown_on_the_row_of_censoring():
    frame, weights = cohort(n=1500, loss=True), [{"censoring": "lost", "model": "sick"}]
    options = {**CFT, "exposure": {**EXPOSURE, "where": "at_work == 1 and lost == 0"}, "weights": weights}
    assert analyse(frame.assign(exposed=frame.exposed.mask(frame.lost == 1)), PERIODS, **options).equals(
        analyse(frame, PERIODS, **options)
    )
