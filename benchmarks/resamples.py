"""A resample of each method, beside the code that a user would write: python benchmarks/resamples.py [WORK...]

Both run on one core. The peer prints its estimate on the full data, which must agree with ours.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from peers import plain_statsmodels as plain

from cohortq.analysis.streams import Stream
from cohortq.study.plans.base import one_thread
from cohortq.study.preparation import generated_data, prepare_study

HERE = Path(__file__).resolve().parent
STREAM = Stream(0, "", 0, "")
PERIODS = {"id": "id", "time": "t"}
SPELLS = {"id": "id", "exit": "time"}
COVARIATES = "a + sick + old + x"
OF_A = {"exposure": "a", "model": "sick + old + x"}
STATIC = {"strategies": {"never": {"a": 0}, "always": {"a": 1}}, "reference": "never"}
SCALES = {"age": "age + t", "year": "year + t"}
CUTS = {"age": list(range(20, 90, 5)), "year": list(range(1960, 2020, 10))}
RATES = {"method": "rates", "event": "event", "scales": SCALES, "cuts": CUTS}
TABLE = {"age": CUTS["age"], "rate": [0.001 * 1.3**k for k in range(len(CUTS["age"]))]}
SEQUENTIAL = {"event": "event", "model": COVARIATES + " + was", **STATIC}
BY_PERIOD = [{"exposure": "a", "model": "sick + old + x + was", "by": "t"}]
NESTED = {"event": "event", "exposure": {"name": "a", "model": "sick + old + x + was"}, "modifiers": "old"}


def periods(people: int, count: int) -> pd.DataFrame:
    simulation = {
        "generator": "declared",
        "replicates": 1,
        "periods": count,
        "parameters": {"n": people},
        "baseline": [{"name": "old", "bernoulli": 0.4}],
        "variables": [
            {"name": "was", "value": "lag(a)"},
            {"name": "sick", "bernoulli": "expit(-1 + 0.5 * was + old)"},
            {"name": "x", "normal": ["0.5 * lag(x)", 1]},
            {"name": "a", "bernoulli": "expit(-2.5 + 5 * was + 0.5 * sick + 0.2 * x)"},
            {"name": "y", "normal": ["a + sick + x", 1]},
        ],
        "outcomes": [{"name": "event", "hazard": "expit(-4.5 - 0.3 * a + 0.7 * sick + 0.3 * x + 0.5 * old)"}],
    }
    return generated_data({"simulation": simulation, "analyses": {"none": {}}}, None, None, 1)


def people() -> pd.DataFrame:
    random = np.random.default_rng(0)
    frame = periods(20_000, 1).assign(
        age=random.uniform(20, 50, 20_000), year=random.uniform(1960, 1980, 20_000)
    )
    frame["dose"] = frame.a * random.exponential(1, 20_000)
    time = random.exponential(100 / (1 + 0.5 * frame.dose))
    return frame.assign(time=time.clip(max=30), event=(time < 30) * 1, plant=frame.id // 20, sw=1 + frame.old)


def attacks() -> pd.DataFrame:
    frame = periods(5000, 10)
    return frame.assign(start=frame.t, stop=frame.t + 1, event=(frame.y > 2.5) * 1)


class Work(NamedTuple):
    data: Callable[[], pd.DataFrame]
    shape: dict[str, Any]
    analysis: dict[str, Any]
    compared: tuple[str, str]  # the quantity, and its term or strategy
    peer: Callable[[pd.DataFrame], float] | None = None  # or else the function of that name in plain.R


WORKS = {
    "smr": Work(people, SPELLS, RATES | {"expected": {"table": TABLE, "rate": "rate"}}, ("smr", "all")),
    "rate_model": Work(
        people, SPELLS, RATES | {"model": "a + old + C(age) + C(year)"}, ("log_rate_ratio", "a")
    ),
    "excess_rate": Work(
        people, SPELLS, RATES | {"model": "old + C(age)", "excess": "dose"}, ("excess_rate_ratio", "")
    ),
    "cox_in_clusters": Work(
        people,
        SPELLS | {"cluster": "plant", "sampling_weight": "sw"},
        {"method": "cox", "event": "event", "model": COVARIATES},
        ("log_hr", "a"),
    ),
    "cox_recurrent": Work(
        attacks,
        {"id": "id", "entry": "start", "exit": "stop"},
        {"method": "cox", "event": "event", "model": COVARIATES, "recurrent": True},
        ("log_hr", "a"),
    ),
    "linear": Work(
        people,
        {"id": "id"},
        {"method": "linear", "outcome": "y", "model": "a", "weights": [OF_A]},
        ("coefficient", "a"),
        plain.linear,
    ),
    "logistic": Work(
        people,
        {"id": "id"},
        {"method": "logistic", "outcome": "event", "model": COVARIATES},
        ("log_or", "a"),
        plain.logistic,
    ),
    "means": Work(
        people,
        {"id": "id"},
        {
            "method": "standardization",
            "outcome": "y",
            "model": "a * old + sick + x",
            "subgroups": "old",
            **STATIC,
        },
        ("difference_of_differences", "always"),
        plain.means,
    ),
    "modified_snaftm": Work(
        lambda: periods(5000, 10), PERIODS, {"method": "snaftm", **NESTED}, ("", ""), plain.one_g_test
    ),
    "ltmle": Work(
        lambda: periods(20_000, 20),
        PERIODS,
        {"method": "ltmle", "weights": BY_PERIOD, **SEQUENTIAL},
        ("risk_difference", "always"),
        plain.ltmle,
    ),
    "target_trials": Work(
        lambda: periods(5000, 30),
        PERIODS,
        {
            "method": "target_trials",
            "event": "event",
            "treatment": "a",
            "eligible": "was == 0",
            "model": "arm + followup + I(followup**2) + trial + sick + old + x",
            "times": [10],
        },
        ("log_or", "arm"),
        plain.target_trials,
    ),
}


def seconds(work: Callable[[int], object], least: float = 2.0) -> float:
    """The median of as many runs as take `least` seconds."""
    times: list[float] = []
    while sum(times) < least:
        began = time.perf_counter()
        work(len(times))
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def ours(work: Work, frame: pd.DataFrame) -> tuple[float, float]:
    plan = prepare_study({"data": work.shape, "analyses": {"it": work.analysis}}, data=frame).plan
    estimator = plan.estimator("it")
    full = estimator.estimate(STREAM)
    estimator.resample(plan.counts(1), STREAM)
    quantity, name = work.compared
    matches = [
        v for key, v in zip(full.keys, full.estimate, strict=True) if key.quantity == quantity and name in key
    ]
    return seconds(lambda k: estimator.resample(plan.counts(k + 2), STREAM)), (matches or [np.nan])[-1]


def theirs(name: str, work: Work, frame: pd.DataFrame) -> tuple[float, float]:
    if (peer := work.peer) is not None:
        return seconds(lambda k: peer(plain.resampled(frame, k))), peer(frame)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        command = ["Rscript", str(HERE / "peers/plain.R"), name, file.name]
        taken, estimate = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(taken), float(estimate)


def main() -> None:
    warnings.simplefilter("ignore")
    print("| Work | Rows | cohortq | Plain code | Times cohortq's |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or WORKS:
        work = WORKS[name]
        frame = work.data()
        with one_thread():
            our_time, our_estimate = ours(work, frame)
            their_time, their_estimate = theirs(name, work, frame)
        if work.compared[0] and not abs(our_estimate - their_estimate) < 1e-4:
            sys.exit(f"{name}: we have {our_estimate}, and the peer has {their_estimate}")
        times = f"{1000 * our_time:,.1f} ms | {1000 * their_time:,.0f} ms in {'statsmodels' if work.peer else 'R'}"
        print(f"| `{name}` | {len(frame):,} | {times} | {their_time / our_time:.0f} |", flush=True)


if __name__ == "__main__":
    main()
