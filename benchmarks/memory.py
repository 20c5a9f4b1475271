"""The methods whose rows are never built, at the sizes where that matters: python benchmarks/memory.py

Memory is the peak of the largest process, above that of the same spec on a few people.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import measured

SHARED = Path(__file__).resolve().parents[2] / "shared/data/trial_example.csv.gz"
TRIALS = """
data = { path = "rows.parquet", id = "id", time = "period" }
bootstrap.replicates = 20
[analyses.it]
method = "target_trials"
event = "outcome"
treatment = "treatment"
eligible = "eligible == 1"
model = "arm + trial + I(trial**2) + followup + I(followup**2) + C(catvarA) + C(catvarB) + nvarA + nvarB + nvarC"
times = [41]
"""
RATES = f"""
data = {{ path = "rows.parquet", exit = "time" }}
[analyses.it]
method = "rates"
event = "event"
scales = {{ age = "age + t", year = "year + t", since = "t" }}
cuts = {{ age = {list(range(20, 95, 5))}, year = {list(range(1950, 2025, 5))}, since = {list(range(0, 40, 5))} }}
model = "exposed + C(age) + C(year) + C(since)"
by = "since"
"""


def row(what: str, spec: str, few: pd.DataFrame, many: pd.DataFrame) -> None:
    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "it.toml").write_text(spec)
        for frame in (few, few, many):  # the first may compile
            frame.to_parquet(folder / "rows.parquet")
            runs.append(measured(["run", "it.toml", "--workers=1"], folder, COHORTQ_HOME=scratch))
    print(f"| {what} | {runs[2][1]:.1f} s | {runs[2][2] - runs[1][2]:.0f} MB |", flush=True)


def main() -> None:
    random = np.random.default_rng(0)
    n = 1_000_000
    time = random.exponential(100, n)
    people = pd.DataFrame({"age": random.uniform(20, 50, n), "year": random.uniform(1950, 1980, n)})
    people = people.assign(exposed=random.integers(0, 2, n), time=time.clip(max=40), event=(time < 40) * 1)
    row("`rates`: 1,000,000 people on three scales", RATES, people[:2000], people)
    if SHARED.exists():
        rows = pd.read_csv(SHARED)
        few = rows[rows.period >= rows.groupby("id").period.transform("max") - 45]
        row("`target_trials`, 20 resamples: TrialEmulation's example", TRIALS, few, rows)
        tenfold = pd.concat(rows.assign(id=10 * rows.id + k) for k in range(10))
        row("The same with ten times the people", TRIALS, few, tenfold)


if __name__ == "__main__":
    main()
