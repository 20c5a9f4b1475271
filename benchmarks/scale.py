"""The service at scale, on a real PostgreSQL that syncs to disk: python benchmarks/scale.py [PART...]"""

import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from statistics import median

from measure import measured
from sqlalchemy import func, select

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cohortq.study.preparation import prepare_study
from cohortq_db.ledger import Ledger
from cohortq_db.models import Chunk
from cohortq_db.schema import connect
from cohortq_db.studies import find
from cohortq_db.submission import store_study
from support import trouble
from support.servers import Postgres, Valkey
from support.shell import Shell
from support.studies import people

BASE = {"simulation.scenarios": {"base": {}}, "simulation.truth_n": 1000}
FLAGS = ["--set=simulation.scenarios={base={}}", "--set=simulation.truth_n=1000"]
ASLEEP = 'data.path = "people.csv"\nanalyses.slow = { method = "trouble", sleep = 0.1 }'


def fill(url, spec, study):
    """Claim and complete every chunk with one batch that is computed once."""
    plan, ledger, made = prepare_study(spec, BASE).plan, Ledger(connect(url), 60), {}
    while (claim := ledger.claim_next(study, "filler")) and claim.kind != "summary":
        if claim.size not in made:
            made[claim.size] = plan.run("base", claim.start, claim.size)
        ledger.complete(claim, replace(made[claim.size], first=claim.start), 1.0)
    if claim:
        ledger.release(claim)


def a_million(url, folder, spec):
    million = "--set=simulation.replicates=1000000"
    measured(["validate", spec, *FLAGS], folder)
    runs = [
        measured(["submit", spec, *FLAGS, million, f"--set=seed={k}"], folder, COHORTQ_DATABASE_URL=url)
        for k in range(3)
    ]
    print(f"| `submit` of 1,000,000 replicates | {median(run[1] for run in runs):.1f} s |")
    fill(url, spec, 1)
    _, seconds, megabytes = measured(
        ["resume", "1", "--here", "--workers=1"], folder, COHORTQ_DATABASE_URL=url
    )
    print(f"| Summarising them | {seconds:.1f} s, {megabytes:.0f} MB |", flush=True)


def crowded(url, folder, spec):
    prepared = prepare_study(spec, {**BASE, "simulation.replicates": 100})
    with closing(connect(url)) as database:
        for k in range(1000):
            store_study(
                database,
                replace(prepared, spec=prepared.spec.model_copy(update={"name": f"s{k}"})),
                chunk_size=1,
            )
    for arguments in (["status"], ["status", "s500"], ["list"]):
        seconds = measured(arguments, folder, COHORTQ_DATABASE_URL=url)[1]
        print(
            f"| `{' '.join(arguments)}` with 1,000 studies and 100,000 chunks | {seconds:.2f} s |", flush=True
        )


def workers(url, folder, spec, *, asleep):
    """Chunks that sleep show the service's own limit. Those that compute also share the machine with it."""
    with (
        closing(Valkey()) as valkey,
        closing(Shell(folder)) as shell,
        closing(connect(url)) as database,
    ):
        shell.environment |= {"COHORTQ_DATABASE_URL": url, "COHORTQ_BROKER_URL": valkey.url}
        size, flags, what = 11_000, FLAGS, "compute"
        if asleep:
            shell.environment["PYTHONPATH"] = trouble.install(folder)
            people().to_csv(folder / "people.csv", index=False)
            (spec := folder / "asleep.toml").write_text(ASLEEP)
            size, flags, what = 10, [], "sleep"
        shell.start("reconciler")
        shell.start("worker", "--workers=1")

        def timed(name, chunks, count):
            """The study's seconds, those of a chunk, and the share of the workers' time outside chunks."""
            replicates = f"--set={'bootstrap' if asleep else 'simulation'}.replicates={size * chunks}"
            study = int(
                shell("submit", spec, *flags, replicates, f"--set=name={name}", f"--chunk-size={size}").stdout
            )
            while (row := find(database, study)).active:
                time.sleep(1)
            with database.read() as connection:
                busy = connection.scalar(select(func.sum(Chunk.seconds)).where(Chunk.study_id == study))
            took = row.finished_at - row.submitted_at
            return took, busy / chunks, 1 - busy / count / took

        timed("warm", 2, 1)
        rounds = []  # in turns, since a shared machine's speed drifts
        for k in range(1 if asleep else 3):
            one, second = timed(f"one{k}", 60, 1), shell.start("worker", "--workers=1")
            timed(f"warm{k}", 10, 2)
            rounds.append((one, timed(f"two{k}", 60, 2)))
            second.terminate()
            second.wait()
        for count, own in enumerate(zip(*rounds, strict=True), 1):
            _, chunk, lost = map(median, zip(*own, strict=True))
            print(
                f"| Time outside chunks that {what} for {chunk:.2f} s, {count} Celery worker(s) | {lost:.1%} |"
            )
        ratios = ", ".join(f"{one[0] / two[0]:.2f}" for one, two in rounds)
        print(f"| Two workers against one, chunks that {what} | {ratios} times |", flush=True)


def main():
    with tempfile.TemporaryDirectory() as scratch, closing(Postgres(durable=True)) as postgres:
        folder, urls = Path(scratch), [postgres.new_database() for _ in range(4)]
        spec = measured(["example", "nonpositivity", scratch], folder)[0].strip()
        for url in urls:
            measured(["db", "upgrade"], folder, COHORTQ_DATABASE_URL=url)
        parts = {
            "million": lambda: a_million(urls[0], folder, spec),
            "crowded": lambda: crowded(urls[1], folder, spec),
            "workers": lambda: workers(urls[2], folder, spec, asleep=False),
            "asleep": lambda: workers(urls[3], folder, spec, asleep=True),
        }
        for name in sys.argv[1:] or parts:
            parts[name]()


if __name__ == "__main__":
    main()
