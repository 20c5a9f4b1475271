"""Faults on real processes and servers. Each must end in the results of an undisturbed run, to the bit."""

import resource
import shutil
import signal
import subprocess
import time
from contextlib import closing, contextmanager, suppress

import psutil
import pytest
from sqlalchemy import func, select, update

from cohortq_db import presence
from cohortq_db.database import Database
from cohortq_db.dispatch import Message
from cohortq_db.models import Chunk, ChunkOutput, Dataset, DatasetPart, Study
from cohortq_service import Client, ServiceError, StudyFailed
from cohortq_workers.broker import Broker
from support import ROOT, trouble
from support.servers import Postgres, Relay, Valkey, eventually
from support.shell import Shell
from support.studies import people

SPEC = """
data = { path = "people.csv", id = "id", exit = "time" }
bootstrap.replicates = 60
analyses.cox = { method = "cox", event = "event", model = "a + z" }
analyses.slow = { method = "trouble", sleep = 0.05 }
"""


class Site:
    """A cluster of two workers and a reconciler, which the tests of this module share and damage."""

    def __init__(self, folder, postgres, valkey):
        self.shell, self.postgres, self.valkey, self.studies = Shell(folder), postgres, valkey, 0
        people().to_csv(folder / "people.csv", index=False)
        (folder / "study.toml").write_text(SPEC)
        self.shell.environment |= {"PYTHONPATH": trouble.install(folder), "COHORTQ_LEASE_SECONDS": "2"}
        self.wanted = self.shell("run", "study.toml", "--format=csv", "--set=analyses.slow.sleep=0").stdout
        self.url = postgres.new_database()
        self.shell.environment |= {"COHORTQ_DATABASE_URL": self.url, "COHORTQ_BROKER_URL": valkey.url}
        self.shell("db", "upgrade")
        self.client, self.database = Client(self.url), Database(self.url)
        self.relays = [Relay(postgres.port), Relay(valkey.port)]
        self.relayed = {
            "COHORTQ_DATABASE_URL": self.relays[0].instead_of(self.url),
            "COHORTQ_BROKER_URL": self.relays[1].instead_of(valkey.url),
            "COHORTQ_SILENCE_SECONDS": "3",
        }
        self.reconciler = self.shell.start("reconciler", **self.relayed)
        self.workers = [self.worker(), self.worker()]
        eventually(lambda: presence.alive(self.database, "worker") == 2)

    def worker(self, **settings):
        return self.shell.start("worker", "--workers=1", **self.relayed | settings)

    def arguments(self, *changes, size=4):
        self.studies += 1
        return [
            "submit",
            "study.toml",
            f"--chunk-size={size}",
            f"--set=name=s{self.studies}",
            *(f"--set={c}" for c in changes),
        ]

    def submit(self, *changes, size=4):
        return int(self.shell(*self.arguments(*changes, size=size)).stdout)

    @contextmanager
    def held(self, *changes, size=4):
        """A study none of whose resamples can end before the block does, however long that takes."""
        (hold := self.shell.folder / "hold").touch()
        try:
            yield self.submit(f"analyses.slow.hold={hold}", *changes, size=size)
        finally:
            hold.unlink()

    def query(self, statement):
        with self.database.read() as connection:
            return connection.scalars(statement).all()

    def holders(self, study):
        busy = select(Chunk.worker).where(
            Chunk.study_id == study, Chunk.state == "running", Chunk.kind == "replicates"
        )
        return [int(name.split("@")[0].split("-")[1]) for name in self.query(busy)]

    def caught(self, study):
        """One of our workers' children that has a chunk of this held study."""

        def catch():
            children = (child for worker in self.workers for child in psutil.Process(worker.pid).children())
            return next((child for child in children if child.pid in self.holders(study)), None)

        return eventually(catch)

    def assert_undisturbed(self, study):
        self.client.wait(study, timeout=300)
        assert self.shell("results", study, "--format=csv").stdout == self.wanted
        stored = select(Chunk.size).join(ChunkOutput).where(Chunk.study_id == study)
        assert sum(self.query(stored)) == 60

    def attempts(self, study):
        return max(self.query(select(Chunk.attempts).where(Chunk.study_id == study)))

    def close(self):
        self.shell.close()
        self.client.close()
        self.database.close()
        for relay in self.relays:
            relay.close()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with (
        closing(Postgres()) as postgres,
        closing(Valkey()) as valkey,
        closing(Site(tmp_path_factory.mktemp("site"), postgres, valkey)) as made,
    ):
        yield made


def test_every_connection_goes_silent_in_mid_study(site):
    with site.held("analyses.slow.sleep=0") as study:
        site.caught(study)
        for relay in site.relays:
            relay.silence()
    site.assert_undisturbed(study)
    assert [part.poll() for part in (site.reconciler, *site.workers)] == [None] * 3


def test_damaged_data_fail_their_study_where_it_is_seen(site):
    people().head(90).to_csv(site.shell.folder / "fewer.csv", index=False)
    with site.held("analyses.slow.sleep=0") as ahead:
        eventually(lambda: len(site.holders(ahead)) == 2)
        study = site.submit("data.path=fewer.csv", size=60)
        its_data = select(Study.dataset).where(Study.id == study).scalar_subquery()
        with site.database.write() as connection:
            connection.execute(
                update(DatasetPart).where(DatasetPart.hash == its_data).values(content=b"PAR1")
            )
    with pytest.raises(StudyFailed, match=r"failed 5 times: the stored data set \w+ is damaged"):
        site.client.wait(study, timeout=300)
    assert any("is damaged" in worker.log.read_text() for worker in site.workers)
    site.client.wait(ahead, timeout=300)


def test_a_worker_that_may_not_claim_says_so_in_status(site):
    """The trigger stands for a right that was taken away while the workers ran."""
    refuse = "BEGIN RAISE insufficient_privilege USING MESSAGE = 'permission denied'; END"
    with site.database.write() as connection:
        connection.exec_driver_sql(
            f"CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $${refuse}$$"
        )
        connection.exec_driver_sql(
            "CREATE TRIGGER refuse BEFORE UPDATE ON chunks FOR EACH ROW WHEN (NEW.state = 'running') "
            "EXECUTE FUNCTION refuse()"
        )
    try:
        study = site.submit("analyses.slow.sleep=0")
        eventually(lambda: "permission denied" in site.client.status(study).stalled[0])
    finally:
        with site.database.write() as connection:
            connection.exec_driver_sql("DROP FUNCTION refuse CASCADE")
    site.assert_undisturbed(study)


@pytest.mark.long
def test_a_killed_child_and_then_a_whole_worker(site):
    with site.held() as study:
        (first := site.caught(study)).kill()
        eventually(lambda: not first.is_running())
        child = site.caught(study)
        (worker,) = (worker for worker in site.workers if worker.pid == child.ppid())
        worker.kill()
        with suppress(psutil.NoSuchProcess):
            child.kill()
    site.workers = [site.worker(), *(other for other in site.workers if other is not worker)]
    site.assert_undisturbed(study)
    assert site.attempts(study) > 1


@pytest.mark.long
def test_a_worker_frozen_past_its_lease_and_then_woken(site):
    with site.held() as study:
        (child := site.caught(study)).suspend()
    eventually(lambda: site.attempts(study) > 1)
    child.resume()
    site.assert_undisturbed(study)


@pytest.mark.long
def test_a_killed_reconciler_and_then_two_at_once(site):
    study = site.submit(size=1)
    site.reconciler.kill()
    second, site.reconciler = site.shell.start("reconciler"), site.shell.start("reconciler")
    site.assert_undisturbed(study)
    second.terminate()
    assert site.attempts(study) == 1


@pytest.mark.long
def test_a_flushed_broker_and_messages_delivered_twice(site):
    study = site.submit(size=2)
    site.valkey.client.flushall()
    (version,) = site.query(select(Study.code_version).where(Study.id == study))
    with closing(Broker(site.valkey.url)) as broker:
        chunks = site.query(
            select(Chunk.id).where(Chunk.study_id == study).order_by(Chunk.id.desc()).limit(12)
        )
        broker.send([Message(chunk, study, "twice", "") for chunk in chunks for _ in range(2)], version)
    site.assert_undisturbed(study)
    assert site.attempts(study) == 1


@pytest.mark.long
def test_a_broker_that_is_down_at_submit_and_restarted_in_mid_study(site):
    site.valkey.stop()
    refused = site.shell(*site.arguments(), expect=2)
    site.valkey.start()
    assert "is stored" in refused.stderr
    eventually(lambda: site.holders(int(refused.stdout)))
    site.valkey.stop()
    site.valkey.start()
    site.assert_undisturbed(int(refused.stdout))


@pytest.mark.long
def test_a_database_that_crashes_in_mid_study(site):
    with site.held("analyses.slow.sleep=0.2", size=2) as study:
        watcher = site.shell.start("watch", study)
        eventually(lambda: "replicates" in watcher.log.read_text() and site.holders(study))
    site.postgres.stop(signal.SIGQUIT)
    time.sleep(3)  # longer than a lease
    site.postgres.start()
    site.assert_undisturbed(study)
    assert watcher.wait() == 0


@pytest.mark.long
def test_a_submitter_killed_in_mid_submit(site):
    arguments, studies = site.arguments(), site.query(select(func.count()).select_from(Study))
    with site.database.write() as connection:  # it will have written the study, and wait to write its chunks
        connection.exec_driver_sql("LOCK TABLE chunks IN SHARE MODE")
        submitter = site.shell.start(*arguments)
        blocked = "SELECT count(*) FROM pg_locks WHERE NOT granted AND mode = 'RowExclusiveLock'"
        eventually(lambda: connection.exec_driver_sql(blocked).scalar())
        submitter.kill()
        submitter.wait()
    assert site.query(select(func.count()).select_from(Study)) == studies
    site.assert_undisturbed(int(site.shell(*arguments).stdout))


@pytest.mark.long
def test_a_chunk_that_outlasts_its_lease_and_is_delivered_again(site):
    """A visibility timeout does no more than this: it delivers the message again while its chunk still runs."""
    with site.held("analyses.slow.sleep=0.08", size=60) as study, closing(Broker(site.valkey.url)) as broker:
        eventually(lambda: site.holders(study))
        (version,) = site.query(select(Study.code_version).where(Study.id == study))
        running = site.query(select(Chunk.id).where(Chunk.study_id == study, Chunk.state == "running"))
        broker.send([Message(chunk, study, "again", "") for chunk in running], version)
    site.assert_undisturbed(study)
    assert (
        site.attempts(study) == 1
        and max(site.query(select(Chunk.seconds).where(Chunk.study_id == study))) > 4
    )


@pytest.mark.parametrize(("does", "reason"), [("exit", "its worker died"), ("allocate", "ran out of memory")])
@pytest.mark.long
def test_a_chunk_that_always_fails_stops_its_own_study_alone(site, tmp_path, does, reason):
    (tmp_path / "broken").touch()
    doomed = site.submit(f"analyses.slow.does={does}", f"analyses.slow.while={tmp_path / 'broken'}", size=60)
    site.assert_undisturbed(site.submit())
    with pytest.raises(StudyFailed, match=f"failed 5 times: .*{reason}"):
        site.client.wait(doomed, timeout=300)
    (tmp_path / "broken").unlink()
    site.shell("resume", doomed)
    site.assert_undisturbed(doomed)


@pytest.mark.long
def test_cancelling_stops_even_a_stuck_chunk_and_resuming_loses_nothing(site, tmp_path):
    (tmp_path / "stuck").touch()
    study = site.submit("analyses.slow.sleep=3000", f"analyses.slow.while={tmp_path / 'stuck'}")
    busy = [psutil.Process(pid) for pid in eventually(lambda: site.holders(study))]
    site.shell("cancel", study)
    eventually(lambda: not site.holders(study) and not any(process.is_running() for process in busy), 60)
    with pytest.raises(StudyFailed, match="cancelled"):
        site.client.wait(study)
    (tmp_path / "stuck").unlink()
    site.shell("resume", study)
    site.assert_undisturbed(study)
    assert site.attempts(study) == 1


@pytest.mark.long
def test_a_small_study_does_not_wait_behind_a_huge_one_which_can_be_read_and_deleted(site):
    huge = site.submit("bootstrap.replicates=20000", "analyses.slow.sleep=0.02")
    site.assert_undisturbed(site.submit("analyses.slow.sleep=0"))
    partial = site.shell("results", huge, "--format=csv")
    assert "PARTIAL" in partial.stderr and partial.stdout.splitlines()[0].endswith(",partial")
    eventually(lambda: "left" in site.shell("status", huge).stdout)  # not shown while no chunk is running
    site.shell("delete", huge)
    assert not site.query(select(Chunk.id).where(Chunk.study_id == huge)) and site.query(select(Dataset.hash))
    site.assert_undisturbed(site.submit("analyses.slow.sleep=0"))


@pytest.mark.long
def test_a_study_of_another_code_version_waits_for_its_own_worker(site):
    other = {"PYTHONPATH": ""}  # without the extension, the code version differs
    submitted = site.shell(
        *site.arguments("analyses={cox={method='cox', event='event', model='a'}}"), **other
    )
    study = int(submitted.stdout)
    assert "no worker has this study's code version" in submitted.stderr
    site.assert_undisturbed(site.submit("analyses.slow.sleep=0"))
    assert site.attempts(study) == 0
    worker = site.worker(**other)
    site.client.wait(study, timeout=300)
    worker.terminate()


@pytest.mark.long
def test_a_chunk_that_runs_out_of_time(shell, study, tmp_path):
    stuck = "--set", "analyses={it={method='trouble', sleep=0.4}}", "--chunk-size=40", "--workers=1"
    done = shell(
        "run",
        study,
        *stuck,
        expect=1,
        PYTHONPATH=trouble.install(tmp_path),
        COHORTQ_CHUNK_SECONDS="1",
        COHORTQ_LEASE_SECONDS="2",
    )
    assert "failed 5 times: it ran longer than COHORTQ_CHUNK_SECONDS (1)" in done.stderr


@pytest.mark.long
def test_a_full_disk_is_a_clear_error_and_the_study_resumes(shell, study):
    arguments = ["run", str(study), "--set=bootstrap.replicates=1500", "--format=csv"]
    wanted = shell(*arguments, COHORTQ_HOME="roomy").stdout

    def no_file_above_500_kb():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    options = {"cwd": shell.folder, "env": {**shell.environment, "COHORTQ_LEASE_SECONDS": "2"}, "text": True}
    full = subprocess.run(
        ["cohortq", *arguments], capture_output=True, preexec_fn=no_file_above_500_kb, **options
    )
    assert full.returncode == 2 and "the space on its disk" in full.stderr and "Traceback" not in full.stderr
    with Client() as client:
        assert 0 < client.status(1).replicates_done[0] < 1500
    assert shell(*arguments).stdout == wanted


def test_code_that_changes_under_a_run_ends_it_with_the_reason(shell, study, tmp_path):
    copy = shutil.copytree(ROOT / "cohortq", tmp_path / "copy" / "cohortq")
    (tmp_path / "hold").touch()
    run = shell.start(
        "run",
        study,
        "--set=analyses={slow={method='trouble', hold='hold'}}",
        "--workers=1",
        PYTHONPATH=f"{copy.parent}:{trouble.install(tmp_path)}",
    )
    eventually(lambda: "replicates" in run.log.read_text())
    (copy / "upgraded.py").touch()
    for child in psutil.Process(run.pid).children():  # the one that takes its place loads the new code
        child.kill()
    assert run.wait(120) == 2 and "changed or reinstalled while it ran" in run.log.read_text()


def test_a_transaction_that_was_cut_off_is_an_outage_and_not_a_fault(postgres):
    with (
        closing(Database(postgres.new_database())) as database,
        pytest.raises(ServiceError),
        database.write() as connection,
    ):
        connection.exec_driver_sql("SET idle_in_transaction_session_timeout = 1")
        time.sleep(0.2)
        connection.exec_driver_sql("SELECT 1")
