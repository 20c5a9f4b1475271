"""Random faults on a real cluster: python benchmarks/chaos.py [FAULTS] [SEED]

Studies are kept running through the faults. Each must end with the bytes of an undisturbed run.
"""

import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import psutil
from sqlalchemy import func, select

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cohortq.version import code_version
from cohortq_db.database import Database
from cohortq_db.dispatch import Message
from cohortq_db.models import ACTIVE, Chunk, Study
from cohortq_service import Client, ServiceError, StudyFailed
from cohortq_workers.broker import Broker
from support.servers import Postgres, Relay, Valkey, eventually
from support.shell import Shell
from support.studies import SIMULATION

SPEC = {**SIMULATION, "simulation": {**SIMULATION["simulation"], "replicates": 12_000, "truth_n": 200_000}}


class Chaos:
    def __init__(self, shell, postgres, valkey, relays, url, seed):
        self.relays = relays
        self.shell, self.postgres, self.valkey, self.random = shell, postgres, valkey, random.Random(seed)
        self.database, self.commands = Database(url), [("reconciler",), *[("worker", "--workers=1")] * 2]
        self.parts = [shell.start(*command) for command in self.commands]

    def revive(self):
        """As a supervisor would."""
        for k, part in enumerate(self.parts):
            if part.poll() is not None:
                self.parts[k] = self.shell.start(*self.commands[k])

    def a_child(self):
        return self.random.choice(psutil.Process(self.random.choice(self.parts[1:]).pid).children())

    def kill_a_child(self):
        self.a_child().kill()

    def kill_a_worker(self):
        self.random.choice(self.parts[1:]).kill()

    def kill_the_reconciler(self):
        self.parts[0].kill()

    def freeze_a_child(self):
        (child := self.a_child()).suspend()
        threading.Timer(self.random.uniform(0.5, 3), lambda: child.is_running() and child.resume()).start()

    def flush_the_broker(self):
        self.valkey.client.flushall()

    def restart_the_broker(self):
        self.valkey.stop()
        self.valkey.start()

    def crash_the_database(self):
        self.postgres.stop(signal.SIGQUIT)
        self.postgres.start()

    def silence_the_database(self):
        self.relays[0].silence()

    def silence_the_broker(self):
        self.relays[1].silence()

    def terminate_a_job(self):
        """As SLURM does: every process of a worker at once."""
        worker = psutil.Process(self.random.choice(self.parts[1:]).pid)
        for process in (*worker.children(), worker):
            process.terminate()

    def deliver_twice(self):
        with self.database.read() as connection, closing(Broker(self.valkey.url)) as broker:
            busy = connection.scalars(select(Chunk.id).where(Chunk.state.in_(("sent", "running")))).all()
            broker.send([Message(chunk, 0, "again", "") for chunk in busy], code_version())

    def await_work(self):
        """A fault among idle workers would prove nothing. A service that stays idle is stuck, which is a failure."""
        running = select(Chunk.id).where(Chunk.state == "running", Chunk.lease_until > self.database.now)
        active = select(Study.id).where(Study.state.in_(ACTIVE))

        def is_busy_or_done():
            self.revive()
            with self.database.read() as connection:
                return connection.scalar(running.limit(1)) or not connection.scalar(active.limit(1))

        eventually(is_busy_or_done, 90, ServiceError)

    def strike(self):
        weights = {
            self.kill_a_child: 4,
            self.freeze_a_child: 4,
            self.flush_the_broker: 3,
            self.deliver_twice: 4,
        }
        weights |= dict.fromkeys(
            (self.kill_a_worker, self.kill_the_reconciler, self.restart_the_broker, self.crash_the_database),
            1,
        )
        weights |= dict.fromkeys(
            (self.silence_the_database, self.silence_the_broker, self.terminate_a_job), 1
        )
        (fault,) = self.random.choices(list(weights), list(weights.values()))
        with suppress(IndexError, psutil.NoSuchProcess, ServiceError):  # its victim was not there
            fault()
            return fault.__name__


def everything(client, study):
    """The summary, and each replicate's own numbers."""
    return client.results(study).to_csv() + client.results(study, replicates=True).to_csv()


def main(faults=1000, seed=0):
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Postgres(durable=True)) as postgres,
        closing(Valkey()) as valkey,
        closing(Relay(postgres.port)) as to_postgres,
        closing(Relay(valkey.port)) as to_valkey,
        closing(Shell(Path(folder))) as shell,
        Client(url := postgres.new_database(), valkey.url) as client,
    ):
        client.upgrade()
        shell.environment |= {
            "COHORTQ_DATABASE_URL": to_postgres.instead_of(url),
            "COHORTQ_BROKER_URL": to_valkey.instead_of(valkey.url),
            "COHORTQ_SILENCE_SECONDS": "2",
            "COHORTQ_LEASE_SECONDS": "1.5",
        }
        with Client(f"sqlite:///{folder}/calm.db") as calm:
            calm.run(SPEC)
            wanted = everything(calm, 1)
        chaos, done, resumed = (
            Chaos(shell, postgres, valkey, (to_postgres, to_valkey), url, seed),
            Counter(),
            0,
        )
        while done.total() < faults or not (client.list().state == "done").all():
            studies = client.list()
            if done.total() < faults and (studies.state != "done").sum() < 2:
                client.submit(SPEC, overrides={"name": f"s{len(studies)}"}, chunk_size=400)
            for study in studies.id[studies.state == "failed"]:  # five faults struck one chunk
                client.resume(study)
                resumed += 1
            chaos.await_work()
            if done.total() < faults and (fault := chaos.strike()):
                done[fault] += 1
            time.sleep(chaos.random.uniform(0.05, 0.4))
            chaos.revive()
        wrong = [study for study in client.list().id if everything(client, study) != wanted]
        with chaos.database.read() as connection:
            repeated = connection.scalar(select(func.count()).where(Chunk.attempts > 1))
        print(dict(done))
        print(
            f"{done.total()} faults, {len(client.list())} studies, {repeated} chunks run "
            f"again, {resumed} resumed, {len(wrong)} wrong"
        )
        chaos.database.close()
    if wrong:
        raise StudyFailed(f"these studies differ from an undisturbed run: {wrong}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
