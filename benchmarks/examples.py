"""Times the examples as whole commands on two workers: python benchmarks/examples.py [FOLDER [NAME...]]

Each example's results are left in FOLDER as NAME-results.csv.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from measure import measured

RUNS = [
    ("nhefs", "first run, which compiles the kernels"),
    ("nhefs", "1,000 resamples"),
    *[("nhefs", "20 resamples", "--set=bootstrap.replicates=20")] * 3,
    ("nonpositivity", "260,000 replicates and 13 truths"),
    ("left_filtering", "1,250 replicates of 100,000 people"),
]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        seconds = statistics.median(measured(["--help"], folder)[1] for _ in range(9))
        print(f"| `cohortq --help` | {seconds:.2f} s | |")
        for k, (name, what, *changes) in enumerate(
            run for run in RUNS if run[0] in sys.argv[2:] or not sys.argv[2:]
        ):
            measured(["example", name, "."], folder)
            command = ["run", f"{name}.toml", "--workers=2", "--format=csv", *changes]
            results, seconds, megabytes = measured(
                command, folder, COHORTQ_HOME=f"home{k}", XDG_CACHE_HOME=scratch
            )
            print(f"| `{name}`, {what} | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)
            if len(sys.argv) > 1 and not changes:
                Path(sys.argv[1], f"{name}-results.csv").write_text(results)


if __name__ == "__main__":
    main()
