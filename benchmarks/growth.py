"""Time and memory at ten times the work, on one worker: python benchmarks/growth.py"""

import shutil
import tempfile
from pathlib import Path

from measure import measured

STUDIES = Path(__file__).with_name("studies")


def row(what: str, folder: Path, data: int, samples: int, replicates: int, workers: int = 1) -> None:
    changes = (
        f"data.path=hiv{data}.csv",
        f"analyses.treatment.samples={samples}",
        f"bootstrap.replicates={replicates}",
    )
    with tempfile.TemporaryDirectory() as home:
        arguments = ["run", "hiv.toml", f"--workers={workers}", *(f"--set={change}" for change in changes)]
        _, seconds, megabytes = measured(arguments, folder, COHORTQ_HOME=home)
    print(
        f"| {what} | {data:,} | {samples:,} | {replicates:,} | {seconds:.1f} s | {megabytes:.0f} MB |",
        flush=True,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(STUDIES / "hiv.toml", folder := Path(scratch))
        for n in (5000, 50_000):
            source = [str(STUDIES / "hiv_like.toml"), f"--set=simulation.parameters.n={n}"]
            measured(["generate", *source, f"--output=hiv{n}.csv"], folder)
        row("A first run, which may compile", folder, 5000, 50_000, 2)
        row("Base", folder, 5000, 50_000, 50)
        row("Ten times the people", folder, 50_000, 50_000, 50)
        row("Ten times the pseudo-people", folder, 5000, 500_000, 50)
        row("Ten times the resamples", folder, 5000, 50_000, 500)
        row("A large point estimate", folder, 5000, 10_000_000, 0)
        row("The same, on two workers", folder, 5000, 10_000_000, 0, workers=2)


if __name__ == "__main__":
    main()
