"""cohortq and its peers on the same work, on one core: python benchmarks/beside_peers.py [WORK...]

Each is timed as a whole command with few replicates and with many. The difference gives the cost of a replicate
without start-up. A first run of cohortq, which may compile, is left out.
"""

import io
import os
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from measure import measured, timed

from cohortq_workers.settings import ONE_THREAD

HERE = Path(__file__).resolve().parent
PYTHON = HERE.parent / ".peers/bin/python"
SHARED = HERE.parents[1] / "shared"
SHARED_HIV = SHARED / "data/hiv_cohort.csv.gz"
REPEATS = 3


class Peer(NamedTuple):
    name: str
    command: list[object]  # the number of replicates is added to it
    sizes: tuple[int, int]
    repeats: int = REPEATS


class Work(NamedTuple):
    ours: list[str]  # the last argument takes the number of replicates
    our_sizes: tuple[int, int]
    estimates: str  # the rows of our results that the peer prints too
    peers: list[Peer]  # as users commonly write it, and then as a skilled user would


def hiv(folder: Path) -> Work:
    if SHARED_HIV.exists():
        pd.read_csv(SHARED_HIV).to_csv(folder / "hiv.csv", index=False)
    else:
        measured(["generate", str(HERE / "studies/hiv_like.toml"), "--output=hiv.csv"], folder)
    shutil.copy(HERE / "studies/hiv.toml", folder)
    theirs = [PYTHON, HERE / "peers/hiv_pygformula.py", "hiv.csv"]
    ours = ["hiv.toml", "--set=bootstrap.replicates="]
    return Work(
        ours, (20, 320), "quantity == 'risk' and time == 60", [Peer("pygformula", theirs, (0, 2), repeats=1)]
    )


def nonpositivity(folder: Path) -> Work:
    measured(["example", "nonpositivity", "."], folder)
    base = ["--set=simulation.scenarios={ base = {} }", "--set=simulation.truth_n=10000"]
    ours = ["nonpositivity.toml", *base, "--set=simulation.replicates="]
    theirs = ["Rscript", HERE / "peers/nonpositivity.R"]
    return Work(
        ours,
        (1000, 51_000),
        "quantity == 'log_hr' and term == 'exposure'",
        [
            Peer("R's `coxph`", [*theirs, "common"], (100, 600)),
            Peer("R's `coxph.fit`", [*theirs, "skilled"], (100, 5100)),
        ],
    )


def nhefs(folder: Path) -> Work:
    measured(["example", "nhefs", "."], folder)
    peers = [
        Peer("statsmodels, lifelines", [PYTHON, HERE / "peers/nhefs_statsmodels.py", "nhefs.csv"], (0, 2)),
        Peer("The same, used with skill", [PYTHON, HERE / "peers/nhefs_skilled.py", "nhefs.csv"], (0, 12)),
    ]
    estimates = "quantity == 'hr' or quantity == 'risk' and time == 120"
    ours = ["nhefs.toml", "--set=bootstrap.replicates="]
    return Work(ours, (100, 1100), estimates, peers)


def vignette(folder: Path) -> Work:
    pd.read_csv(SHARED / "data/trial_example.csv.gz").to_csv(folder / "trials.csv", index=False)
    theirs = [PYTHON, HERE / "peers/vignette_pyseqtarget.py", "trials.csv"]
    ours = [str(SHARED / "cases/trials/specs/vignette.toml"), "--set=bootstrap.replicates="]
    estimates = "quantity == 'log_or' and term == 'arm'"
    return Work(ours, (20, 220), estimates, [Peer("pySEQTarget", theirs, (0, 3), repeats=1)])


def costs(
    run: Callable[[int], tuple[str, float, float]], sizes: tuple[int, int], repeats: int = REPEATS
) -> tuple[float, str, str]:
    """The median seconds a replicate, the cells of a row of the table, and what the last run printed."""
    few, many = sizes
    pairs = [(run(few), run(many)) for _ in range(repeats)]
    each = sorted((long[1] - short[1]) / (many - few) for short, long in pairs)
    middle = statistics.median(each)
    start = statistics.median(short[1] for short, _ in pairs) - few * middle
    times = f"{duration(middle)} ({duration(each[0])} to {duration(each[-1])})"
    return middle, f"{times} | {start:.1f} s | {max(long[2] for _, long in pairs):.0f} MB", pairs[-1][1][0]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def compare(name: str, work: Work, folder: Path) -> None:
    def ours(size: int) -> tuple[str, float, float]:
        with tempfile.TemporaryDirectory() as home:
            arguments = ["run", "--workers=1", "--format=csv", *work.ours[:-1], f"{work.ours[-1]}{size}"]
            return measured(arguments, folder, COHORTQ_HOME=home)

    ours(work.our_sizes[0])
    our_cost, cells, results = costs(ours, work.our_sizes)
    print(f"| `{name}` | cohortq | {cells} | |", flush=True)
    found = pd.read_csv(io.StringIO(results)).query(work.estimates)
    labels = found.strategy.astype(object).fillna(found.analysis.astype(object))
    print("cohortq:", *(f"{a} {b:.4f}" for a, b in zip(labels, found.estimate, strict=True)), file=sys.stderr)
    for peer in work.peers:
        if shutil.which(str(peer.command[0])):
            time_peer(peer, our_cost, folder)
        else:
            print(f"{peer.command[0]} is not installed, so {peer.name} was not run.", file=sys.stderr)


def time_peer(peer: Peer, our_cost: float, folder: Path) -> None:
    cost, cells, printed = costs(
        lambda size: timed([*peer.command, size], folder, MPLBACKEND="Agg"), peer.sizes, peer.repeats
    )
    print(f"| | {peer.name} | {cells} | {cost / our_cost:,.0f} |", flush=True)
    print("peer:", printed.strip(), file=sys.stderr)


def main() -> None:
    if hasattr(os, "sched_setaffinity"):  # the commands inherit it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(ONE_THREAD)
    works = {work.__name__: work for work in (nonpositivity, nhefs, hiv, *[vignette] * SHARED.exists())}
    print("| Work | Program | A replicate (range) | The rest | Largest process | Times cohortq's |")
    print("|---|---|---|---|---|---|")
    for name in sys.argv[1:] or works:
        with tempfile.TemporaryDirectory() as folder:
            compare(name, works[name](Path(folder)), Path(folder))


if __name__ == "__main__":
    main()
