"""The g-formula against known truths. The cohorts and their truths come from plain NumPy, not from the engine."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from support.studies import PERIODS, noted, pick


def truncated(random, mean):
    """By drawing again, as the paper does for its limits."""
    x = np.full(len(mean), -1.0)
    while (again := x < 0).any():
        x[again] = random.normal(mean[again], 1.2)
    return x


TYPES = {
    "binary": lambda r, eta, last: r.random(len(eta)) < expit(eta),
    "absorbing": lambda r, eta, last: np.maximum(last, r.random(len(eta)) < expit(eta - 1.5)),
    "categorical": lambda r, eta, last: (
        r.random((len(eta), 1)) > softmax(np.outer(eta, [0, 1, -0.5]), axis=1).cumsum(1)
    ).sum(1),
    "normal": lambda r, eta, last: r.normal(eta, 0.9),
    "lognormal": lambda r, eta, last: r.lognormal(0.5 * eta, 0.5),
    "truncated_normal": lambda r, eta, last: truncated(r, eta),
    "zero_inflated": lambda r, eta, last: (r.random(len(eta)) < expit(eta)) * r.lognormal(0.4 * eta, 0.5),
    "count": lambda r, eta, last: r.poisson(np.exp(0.5 * eta)),
}


def world(kind, n, seed, rule=None):
    """x drives treatment and death, and treatment drives x. `rule(now, history, redraw)` may change x or a."""
    random, rows = np.random.default_rng(seed), []
    z, x, a, alive = random.random(n) < 0.5, np.zeros(n), np.zeros(n), np.ones(n, dtype=bool)
    survival, risks = np.ones(n), []
    for t in range(5):
        eta = 0.3 + 0.6 * z - 1.1 * a + 0.3 * np.minimum(x, 2)
        now = {"t": t, "z": z, "x": TYPES[kind](random, eta, x).astype(float)}
        if rule is not None and rule[0] == "x":
            now["x"] = rule[1](now, rows, lambda keep, eta=eta, x=x: TYPES[kind](random, eta[keep], x[keep]))
        now["a"] = (random.random(n) < expit(-1 + 0.8 * now["x"] + a)).astype(float)
        if rule is not None and rule[-2] == "a":
            now["a"] = rule[-1](now, rows, random) * np.ones(n)
        x, a = now["x"], now["a"]
        hazard = expit(-3 + 0.7 * np.minimum(x, 4) - 0.6 * a + 0.4 * z)
        rows.append({**now, "id": np.arange(n), "alive": alive, "event": random.random(n) < hazard})
        alive, survival = alive & ~rows[-1]["event"], survival * (1 - hazard)
        risks.append(1 - survival.mean())
    return rows, np.array(risks)


@cache
def cohort(kind):
    return pd.concat(map(pd.DataFrame, world(kind, 100_000, 1)[0])).query("alive")


def recovered(kind, strategies):
    x = {"name": "x", "type": kind, "model": "z + lag(a) + min(lag(x), 2)"} | (
        {"lower": 0} if "trunc" in kind else {}
    )
    analysis = {
        "method": "gformula",
        "first_period": "simulated",
        "variables": [x, {"name": "a", "type": "binary", "model": "x + lag(a)"}],
        "outcomes": [{"name": "event", "model": "min(x, 4) + a + z"}],
        "strategies": strategies,
    }
    return noted(cohort(kind), {"data": PERIODS, "analyses": {"it": analysis}})


def assert_true(results, strategy, kind, rule):
    truth, natural = (world(kind, 300_000, 2, own)[1] for own in (rule, None))
    assert_allclose(pick(results, "risk", strategy=strategy), truth, atol=0.006)
    assert (
        rule is None or abs(truth - natural).max() > 0.012
    )  # or any answer near the natural course would pass


def limited(limit, start=0, positive=False):
    def rule(now, rows, redraw):
        x, over = now["x"].copy(), (now["x"] > limit) & (now["t"] >= start)
        while over.any():
            x[over] = redraw(over)
            over &= (x > limit) | (x == 0) * positive
        return x

    return "x", rule


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_of_variable(kind):
    results, notes = recovered(kind, {"never": {"a": 0}, "always": {"a": 1}})
    assert "parts from the data" not in notes
    for strategy, rule in {
        "natural": None,
        "never": ("a", lambda *_: 0),
        "always": ("a", lambda *_: 1),
    }.items():
        assert_true(results, strategy, kind, rule)


@pytest.mark.parametrize("kind", ["normal", "lognormal", "truncated_normal", "zero_inflated", "count"])
def test_a_limit_is_a_truncated_draw_and_not_a_cap(kind):
    results, _ = recovered(kind, {"limit": {"x": {"limit": 1}}, "cap": {"x": "min(x, 1)"}})
    assert_true(results, "limit", kind, limited(1, positive=kind == "zero_inflated"))
    assert_true(results, "cap", kind, ("x", lambda now, *_: np.minimum(now["x"], 1)))
    assert pick(results, "risk", strategy="limit")[-1] < pick(results, "risk", strategy="cap")[-1] - 0.005


def eligible_for(now, rows):
    """Periods since x first passed 1.5, this one included."""
    return np.logical_or.accumulate([row["x"] > 1.5 for row in (*rows, now)]).sum(axis=0)


def grace(now, rows, random, uniform):
    waited, started = eligible_for(now, rows), rows[-1]["a"] if rows else 0
    start = (
        random.random(len(waited)) < 1 / np.maximum(4 - waited, 1)
        if uniform
        else (now["a"] == 1) | (waited > 2)
    )
    return np.maximum(started, (waited > 0) & start)


WAITED = "cum(ever(x > 1.5))"
STRATEGIES = {
    "dynamic": ({"a": "x > 1.8"}, ("a", lambda now, *_: now["x"] > 1.8)),
    "threshold": ({"x": "max(x, 1.5)"}, ("x", lambda now, *_: np.maximum(now["x"], 1.5))),
    "from an age": ({"a": "where(t >= 2, 0, a)"}, ("a", lambda now, *_: now["a"] * (now["t"] < 2))),
    "limit from an age": ({"x": {"limit": 1, "when": "t >= 3"}}, limited(1, start=3)),
    "natural grace": (
        {"a": f"lag(a) or {WAITED} > 0 and (a or {WAITED} > 2)"},
        ("a", lambda *given: grace(*given, False)),
    ),
    "uniform grace": (
        {"a": f"lag(a) or {WAITED} > 0 and random() < 1 / max(4 - {WAITED}, 1)"},
        ("a", lambda *given: grace(*given, True)),
    ),
    "several": ({"x": {"limit": 1.2}, "a": 1}, (*limited(1.2), "a", lambda *_: 1)),
    "on its own total": (
        {"x": "max(0, min(x, 3 - cum(x, lag=1)))"},
        ("x", lambda now, rows, _: np.clip(3 - sum(row["x"] for row in rows), 0, now["x"])),
    ),
}


@cache
def under_all_strategies():
    return recovered("lognormal", {name: rules for name, (rules, _) in STRATEGIES.items()})[0]


@pytest.mark.parametrize("name", STRATEGIES)
def test_each_kind_of_strategy(name):
    assert_true(under_all_strategies(), name, "lognormal", STRATEGIES[name][1])
