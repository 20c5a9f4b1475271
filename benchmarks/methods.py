"""Times the methods at the sizes that they are for: python benchmarks/methods.py [PART...]"""

import json
import sys
import tempfile
import time
import tomllib
from pathlib import Path

from measure import measured

from cohortq.study.preparation import prepare_study

EXPOSURE = '{ name = "exposed", model = "lag(exposed) + sick + t", where = "at_work == 1" }'
NESTED = {
    "snaftm": """
        analyses.naive = { method = "cox", event = "died", model = "exposed" }
        [analyses.it]
        method = "snaftm"
        event_time = "death_time"
    """,
    "sncftm": """
        bootstrap.replicates = 200
        analyses.constant = { like = "it", blip = "constant" }
        [analyses.it]
        method = "sncftm"
    """,
}
COMMON = f"""
event = "died"
follow_up_end = "end"
exposure = {EXPOSURE}
weights = [{{ censoring = "lost", model = "sick + exposed" }}]
"""
DECLARED = """
[simulation]
generator = "declared"
replicates = 1
periods = 8
parameters = { n = 4000 }
baseline = [{ name = "frail", bernoulli = 0.3 }]
variables = [
  { name = "sick", bernoulli = "expit(-2 + 2 * frail + lag(exposed))" },
  { name = "exposed", bernoulli = "expit(-0.3 - 1.2 * sick + lag(exposed))" },
]
outcomes = [{ name = "died", hazard = "expit(-4 + 1.5 * frail + 0.5 * exposed)" }]
[analyses.it]
method = "weighted_km"
event = "died"
"""


def row(what: str, folder: Path, *arguments: str) -> None:
    with tempfile.TemporaryDirectory() as home:
        _, seconds, megabytes = measured(["run", *arguments], folder, COHORTQ_HOME=home)
    print(f"| {what} | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)


def g_estimation(folder: Path) -> None:
    for n in (6000, 6000, 60_000):  # the first run fills the cache of compiled code
        parameters = f"{{ n = {n}, loss = true }}"
        source = f'simulation = {{ generator = "healthy_worker", replicates = 1, parameters = {parameters} }}'
        (folder / "source.toml").write_text(source + "\nanalyses.none = {}")
        (folder / "workers.csv").unlink(missing_ok=True)
        measured(["generate", "source.toml", "--output=workers.csv"], folder)
        for method, keys in NESTED.items():
            (folder / "it.toml").write_text(
                'data = { path = "workers.csv", id = "id", time = "t" }' + keys + COMMON
            )
            row(f"`{method}`, {n:,} people, one worker", folder, "it.toml", "--workers=1")


def g_formula(folder: Path) -> None:
    measured(["example", "silica", "."], folder)
    measured(
        ["generate", str(Path(__file__).with_name("studies") / "paper_size.toml"), "--output=large.csv"],
        folder,
    )
    text = (folder / "silica.toml").read_text()
    (folder / "main.toml").write_text(text[: text.index("# eTable 5")])
    changes = [
        "data.path=large.csv",
        "bootstrap.replicates=0",
        "analyses.main.samples=1_000_000",
        f"analyses.main.times={json.dumps(list(range(17, 91)))}",
    ]
    row(
        "`gformula`, 66,000 workers, 1,000,000 pseudo-people, six strategies",
        folder,
        "main.toml",
        *(f"--set={c}" for c in changes),
    )


def loading(folder: Path) -> None:
    (folder / "load.toml").write_text(
        'data = { path = "rows.csv", id = "id", time = "age", at_risk = "at_risk == 1" }\n'
        'analyses.it = { method = "cox", event = "other_death", model = "cum(silica) + at_work + cohort" }'
    )
    source = str(Path(__file__).with_name("studies") / "paper_size.toml")
    for n in (11_500, 115_000):
        (folder / "rows.csv").unlink(missing_ok=True)
        measured(["generate", source, f"--set=simulation.parameters.n={n}", "--output=rows.csv"], folder)
        with (folder / "rows.csv").open() as file:
            rows = sum(1 for _ in file) - 1
        _, seconds, megabytes = measured(["validate", "load.toml"], folder)
        print(
            f"| `validate` of a CSV file of {rows:,} rows | {seconds:.1f} s | {megabytes:.0f} MB |",
            flush=True,
        )


def generator(_: Path) -> None:
    plan = prepare_study(tomllib.loads(DECLARED)).plan
    source = plan.scenario("base")[0]
    rates = []
    for _ in range(5):
        began = time.perf_counter()
        rows = sum(source.cohort(source.columns(plan._stream("base", k, "data"))).size for k in range(500))
        rates.append(rows / (time.perf_counter() - began))
    print(f"| `declared`, person-periods a second on one core | {sorted(rates)[2] / 1e6:.0f} million | |")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        parts = {part.__name__: part for part in (generator, g_estimation, g_formula, loading)}
        for name in sys.argv[1:] or parts:
            parts[name](Path(scratch))


if __name__ == "__main__":
    main()
