"""The `hiv` study on ten million rows: python benchmarks/registry.py [--folder DIR] [--timeline] [RUN...]

A run is RESAMPLES:WORKERS. Memory is the proportional set size, in which a page that processes share counts once.
That needs Linux. To time another version of cohortq, put its packages on PYTHONPATH.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from measure import COHORTQ, measured

STUDIES = Path(__file__).with_name("studies")
PEOPLE = 180_000
EVERY_SECONDS = 0.2


def family(process: int) -> list[int]:
    children: list[int] = []
    with suppress(OSError):
        for thread in Path(f"/proc/{process}/task").iterdir():
            children += map(int, (thread / "children").read_text().split())
    return [process, *(member for child in children for member in family(child))]


def megabytes(process: int) -> float:
    with suppress(OSError):
        for line in Path(f"/proc/{process}/smaps_rollup").read_text().splitlines():
            if line.startswith("Pss:"):
                return int(line.split()[1]) / 1024
    return 0.0


def run(folder: Path, data: str, resamples: int, workers: int, timeline: bool) -> None:
    changes = [f"--set=data.path={data}", f"--set=bootstrap.replicates={resamples}"]
    with tempfile.TemporaryDirectory() as home, (folder / "results.csv").open("w") as results:
        began = time.perf_counter()
        process = subprocess.Popen(
            [COHORTQ, "run", "hiv.toml", f"--workers={workers}", "--format=csv", *changes],
            cwd=folder,
            env=os.environ | {"COHORTQ_HOME": home},
            stdout=results,
            stderr=subprocess.DEVNULL,
        )
        peak = 0.0
        while process.poll() is None:
            sizes = list(map(megabytes, family(process.pid)))
            peak = max(peak, sum(sizes))
            if timeline:
                print(
                    f"{time.perf_counter() - began:.1f}", *(f"{size:.0f}" for size in sizes), file=sys.stderr
                )
            time.sleep(EVERY_SECONDS)
        seconds = time.perf_counter() - began
    if process.returncode:
        sys.exit(f"cohortq ended with status {process.returncode}")
    print(f"| {data} | {resamples} | {workers} | {seconds:.1f} s | {peak:,.0f} MB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=["0:1", "100:2", "100:4"])
    parser.add_argument("--folder", type=Path, help="keeps the generated data for another time")
    parser.add_argument("--format", choices=["csv", "parquet"], default="csv")
    parser.add_argument("--timeline", action="store_true", help="print each process's memory as it goes")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        data = f"registry.{arguments.format}"
        shutil.copy(STUDIES / "hiv.toml", folder)
        if not (folder / data).exists():
            source = [str(STUDIES / "hiv_like.toml"), f"--set=simulation.parameters.n={PEOPLE}"]
            measured(["generate", *source, f"--output={data}"], folder)
        for text in arguments.runs:
            resamples, workers = map(int, text.split(":"))
            run(folder, data, resamples, workers, arguments.timeline)


if __name__ == "__main__":
    main()
