import gc
import math
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit

from cohortq import EstimationError, InputError
from cohortq.generators.nonpositivity import Nonpositivity, NonpositivityParameters
from cohortq.results.simulation_measures import performance
from cohortq.results.vocabulary import Key
from cohortq.study.preparation import prepare_study
from cohortq.study.summary import summarise
from support.studies import SIMULATION, analyse, noted, pick

LOG_HR = Key("log_hr", outcome="event", term="exposure")


def generator(**parameters):
    return Nonpositivity(NonpositivityParameters(**parameters))


def test_measures_on_paper():
    """Estimates 1, 2, 3, 6 of a truth of 2: mean 3, variance 14/3, and squared errors 1, 0, 1, 16."""
    estimate, se = np.array([1.0, 2, 3, 6]), np.array([1.0, 1, 1, 3])
    found = performance(np.column_stack([estimate, se, estimate - 1.5, estimate + 1.5]), 2.0, 0.0)
    sd = math.sqrt(14 / 3)
    wanted = {
        "bias": (1, sd / 2),
        "relative_bias": (0.5, sd / 4),
        "empirical_se": (sd, sd / math.sqrt(6)),
        "model_se": (math.sqrt(3), math.sqrt(16 / (4 * 4 * 3))),
        "rmse": (math.sqrt(4.5), math.sqrt(177 / 12) / (2 * math.sqrt(4.5))),
        "coverage": (0.75, math.sqrt(3 / 64)),
        "power": (0.75, math.sqrt(3 / 64)),
    }
    assert found.pop("estimate") == 3
    assert found == pytest.approx(
        {name + end: pair[k] for name, pair in wanted.items() for k, end in enumerate(["", "_mcse"])}
    )


def test_monte_carlo_errors_are_the_spread_of_repeated_simulations():
    random, repeats = np.random.default_rng(0), []
    for _ in range(600):
        estimate, se = random.normal(1.2, 0.5, 300), random.uniform(0.3, 0.6, 300)
        repeats.append(
            performance(np.column_stack([estimate, se, estimate - 2 * se, estimate + 2 * se]), 1.0, 0.0)
        )
    frame = pd.DataFrame(repeats)
    for name in ("bias", "relative_bias", "empirical_se", "model_se", "rmse", "coverage", "power"):
        assert_allclose(frame[f"{name}_mcse"].mean(), frame[name].std(), rtol=0.1)


def test_the_generator_has_the_effects_that_it_is_given():
    frame = pd.DataFrame(
        generator(n=200_000, alpha=3, beta=2, gamma=5, delta=4).generate(np.random.default_rng(0))
    )
    assert list(frame) == ["id", "x0", "u", "at_work", "x1", "exposure", "time", "event"]
    assert frame.event.mean() == 0.25 and not frame.x1[frame.at_work == 0].any()
    assert_allclose([frame.at_work.mean(), frame.x1[frame.at_work == 1].mean()], 0.5, atol=0.005)
    odds = frame.groupby(["u", "x0"]).at_work.mean().map(lambda p: p / (1 - p))
    assert_allclose([odds[0, 0] / odds[0, 1], odds[1, 0] / odds[0, 0]], [2, 5], rtol=0.05)
    assert_allclose(pick(analyse(frame, {"exit": "time"}, model="exposure + u"), "hr"), [3, 1 / 4], rtol=0.03)


def limit_of_the_cox_fit(alpha, randomized):
    """The root of the expected score, by numerical integration over the eight kinds of people."""
    u, x1, x0 = np.indices((2, 2, 2))
    exposed = np.full((2, 2, 2), 0.5) if randomized else expit(np.log(9) * (u - x0)) / 2
    share = np.where(x1, exposed, 1 - exposed) / 4
    weight = share.sum(axis=(0, 2), keepdims=True) / (2 * share.sum(axis=2, keepdims=True))
    x, rate = x0 + x1, alpha ** (x0 + x1) / 9.0**u
    end = brentq(lambda t: (share * np.exp(-rate * t)).sum() - 0.75, 0, 10)

    def score(t, b):
        alive = share * weight * np.exp(-rate * t)
        return (alive * rate * (x - np.average(x, weights=alive * np.exp(b * x)))).sum()

    return brentq(lambda b: quad(score, 0, end, args=(b,))[0], -3, 3)


@pytest.mark.parametrize("truth", ["weighted", "randomized"])
@pytest.mark.parametrize("alpha", [1, 2, 9])
def test_truths_agree_with_their_exact_limit(alpha, truth):
    value, mcse = generator(alpha=alpha, truth=truth).truths(2_000_000, np.random.default_rng(1), None)[
        LOG_HR
    ]
    assert abs(value - limit_of_the_cox_fit(alpha, truth == "randomized")) < 3.5 * mcse < 0.01


def test_the_papers_base_case():
    sizes = {"simulation.replicates": 1500, "simulation.parameters.n": 1000, "simulation.truth_n": 2_000_000}
    weights = [{"exposure": "x1", "model": "at_work", "numerator": "1"}]
    more = {"analyses.adjusted": {"like": "crude", "model": "exposure + at_work"}}
    results, _ = noted(
        None, SIMULATION, **sizes, **more, **{"analyses.weighted": {"like": "crude", "weights": weights}}
    )
    assert_allclose(pick(results, "log_hr", "bias", term="exposure"), [-0.19, -0.09, -0.06], atol=0.015)
    assert np.isnan(pick(results, "log_hr", "bias", term="at_work"))
    assert_allclose(pick(results, "log_hr", "model_se"), pick(results, "log_hr", "empirical_se"), rtol=0.1)


def test_scenarios_and_grid_cells_do_not_affect_each_other():
    grid = {"simulation.grid": {"alpha": [1, 2.5], "truth": ["randomized"]}}
    alone, _ = noted(None, SIMULATION, **grid)
    more, _ = noted(None, SIMULATION, **grid, **{"simulation.scenarios": {"first": {"beta": 2}}})
    assert list(more.scenario.unique()) == ["first", "alpha=1,truth=randomized", "alpha=2.5,truth=randomized"]
    pd.testing.assert_frame_equal(
        more[more.scenario != "first"].reset_index(drop=True), alone, check_exact=True
    )


def test_curves_of_varying_length_do_not_depend_on_the_chunks():
    curve = {
        "method": "standardization",
        "event": "event",
        "model": "heavy + t",
        "strategies": {"no": {"x0": 0}},
    }
    overrides = {
        "analyses.curve": curve,
        "data.derive.heavy": "x0 + x1 > 0",
        "simulation.parameters.event_proportion": 0.7,
    }
    study = prepare_study(SIMULATION, overrides)

    def summary(size):
        return summarise(
            study.spec, lambda name: [study.plan.run(name, *piece) for piece in [(0, 0), *study.chunks(size)]]
        )

    assert summary(1) == summary(5) == summary(12)
    assert any(row["failed"] for row in summary(12).rows)


def test_failed_replicates_are_counted_and_explained():
    results, notes = noted(None, SIMULATION, **{"simulation.parameters.n": 10, "simulation.replicates": 100})
    assert 5 < results.failed[0] == 100 - results.replicates[0] < 95
    assert f"{results.failed[0]} of 100 replicates failed" in notes and "'exposure' is infinite" in notes
    with pytest.raises(EstimationError, match="every replicate failed"):
        noted(None, SIMULATION, **{"analyses.crude.model": "time"})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"simulation.generator": "nonpositivty"}, "Did you mean 'nonpositivity'"),
        (
            {"simulation.parameters.alfa": 2},
            r"simulation\.parameters: unknown key 'alfa'. Did you mean 'alpha'",
        ),
        ({"simulation.scenarios.s.beta": -1}, r"simulation\.scenarios\.s\.beta: must be greater"),
        ({"simulation.grid.alpha": [1, 1]}, "comes twice"),
        ({"analyses.crude.model": "exposur"}, "Did you mean 'exposure'"),
        ({"data.path": "x.csv"}, r"Remove data\.path"),
    ],
)
def test_mistakes(overrides, message):
    with pytest.raises(InputError, match=message):
        prepare_study(SIMULATION, overrides)


def test_the_pilots_of_earlier_scenarios_are_freed():
    plan = prepare_study(
        SIMULATION, {"simulation.grid": {"alpha": [1, 2]}, "simulation.parameters.n": 210_000}
    ).plan
    gc.disable()
    try:
        pilot = weakref.ref(plan.scenario("alpha=2")[0].pilot)
        plan.scenario("alpha=1")
        assert pilot() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("n", [200, 20_000], ids=["in a stack", "one at a time"])
def test_generated_data_are_freed_without_the_collector(n, monkeypatch):
    plan, made, generate = (
        prepare_study(SIMULATION, {"simulation.parameters.n": n}).plan,
        [],
        Nonpositivity.generate,
    )
    plan.run("base", 1, 1)  # compiling leaves cycles of its own

    def watched(*given):
        columns = generate(*given)
        made.append(weakref.ref(columns["time"]))
        return columns

    monkeypatch.setattr(Nonpositivity, "generate", watched)
    gc.disable()
    try:
        plan.run("base", 1, 3)
        assert [column() is None for column in made] == [True] * 3
    finally:
        gc.enable()
