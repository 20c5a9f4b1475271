"""Many clients of one PostgreSQL that syncs to disk: python benchmarks/ledger.py [rate] [thousand]

Each client has a connection of its own, and claims and stores chunks of one study as a Celery worker's process does.
"""

import gc
import multiprocessing
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from measure import measured
from sqlalchemy import select

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cohortq.study.preparation import prepare_study
from cohortq.version import code_version
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.models import Chunk
from cohortq_db.schema import connect
from cohortq_db.studies import find
from cohortq_db.submission import store_study
from support.servers import Postgres

BASE = {"simulation.scenarios": {"base": {}}, "simulation.truth_n": 1000}
connecting = threading.Lock()  # a thousand logins at once would take two cores longer than a client waits
CHUNK_SECONDS = 5.0  # those of a long study


def client(url, batch, chunks, seconds, delay, start):
    """Gives how long all but its first chunk took. In that one it connects, and compiles its statements."""
    ledger = Ledger(Database(url, 60), 600)

    def run(chunk, seconds):
        claim = ledger.claim(chunk, "client")
        time.sleep(seconds)
        assert ledger.complete(claim, replace(batch, first=claim.start), seconds)

    with connecting:
        run(chunks[0], 0)
    start.wait()
    time.sleep(delay)
    began = time.perf_counter()
    for chunk in chunks[1:]:
        run(chunk, seconds)
    return time.perf_counter() - began


def clients_of_a_process(tasks, times):
    with ThreadPoolExecutor(len(tasks)) as threads:
        times.put(list(threads.map(lambda task: client(*task), tasks)))


def times_of_clients(url, spec, processes, clients, chunks_each, seconds):
    prepared = prepare_study(spec, {**BASE, "simulation.replicates": 10 * clients * (1 + chunks_each)})
    batch = prepared.plan.run("base", 1, 10)
    with closing(connect(url)) as database:
        study = store_study(database, prepared, chunk_size=10)
        with database.read() as connection:
            wanted = select(Chunk.id).where(Chunk.study_id == study, Chunk.kind == "replicates")
            chunks = list(connection.scalars(wanted))
    code_version()
    gc.freeze()  # as a Celery worker does before it forks
    forking = multiprocessing.get_context("fork")
    start = forking.Barrier(clients, timeout=120)
    times = forking.Queue()
    tasks = [(url, batch, chunks[k::clients], seconds, seconds * k / clients, start) for k in range(clients)]
    for k in range(processes):
        forking.Process(target=clients_of_a_process, args=(tasks[k::processes], times)).start()
    taken = [of_client for _ in range(processes) for of_client in times.get(timeout=200)]
    with closing(connect(url)) as database:
        assert find(database, study).chunks_done == len(chunks)
    return taken


def rate(url, spec):
    taken = times_of_clients(url, spec, processes=16, clients=16, chunks_each=500, seconds=0)
    print(
        f"| Chunks claimed and stored a second, by 16 processes | {16 * 500 / max(taken):,.0f} |", flush=True
    )


def thousand(url, spec):
    taken = times_of_clients(url, spec, processes=20, clients=1000, chunks_each=8, seconds=CHUNK_SECONDS)
    lost = 1 - 8 * CHUNK_SECONDS * len(taken) / sum(taken)
    print(
        f"| Time outside chunks that sleep for {CHUNK_SECONDS:g} s, with 1,000 clients | {lost:.1%} |",
        flush=True,
    )


def main():
    parts = {"rate": rate, "thousand": thousand}
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(Postgres(durable=True, connections=1100)) as postgres,
    ):
        spec = measured(["example", "nonpositivity", scratch], Path(scratch))[0].strip()
        for name in sys.argv[1:] or parts:
            url = postgres.new_database()
            measured(["db", "upgrade"], Path(scratch), COHORTQ_DATABASE_URL=url)
            parts[name](url, spec)


if __name__ == "__main__":
    main()
