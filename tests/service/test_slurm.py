"""`up --cluster` and the batch script, on loopback. Each "node" is a process with a folder of its own."""

import json
import os
import shutil
import signal
import socket
from contextlib import closing, suppress
from pathlib import Path

import psutil
import psycopg
import pytest
import redis
from sqlalchemy import select

import cohortq
from cohortq_db.database import Database
from cohortq_db.models import Chunk
from cohortq_service import Client, ServiceError
from cohortq_service.up import _node_address, occupancy
from cohortq_workers import mounts, resources
from cohortq_workers.settings import Settings
from support import trouble
from support.servers import eventually, fetch, free_port, gone
from support.shell import Shell

UP = ("up", "--cluster", "--address=127.0.0.1")
HELD = ("--set=analyses.slow={method='trouble', hold='hold'}", "--chunk-size=10")


def signal_the_whole_job(process, number=signal.SIGTERM):
    """As SLURM does. Gives the processes."""
    job = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    for part in reversed(job):
        with suppress(psutil.NoSuchProcess):
            part.send_signal(number)
    return job


def resampling(url):
    """The state and the attempts of each chunk of resamples that has been taken."""
    taken = select(Chunk.state, Chunk.attempts).where(Chunk.kind == "replicates", Chunk.worker.is_not(None))
    with closing(Database(url)) as database, database.read() as connection:
        return [tuple(row) for row in connection.execute(taken)]


def test_workers_of_other_nodes_join_and_a_sigterm_costs_no_attempt(shell, study, tmp_path):
    home = tmp_path / ".cohortq"
    shell.environment |= {"COHORTQ_HOME": str(home), "PYTHONPATH": trouble.install(tmp_path)}
    up = shell.start(*UP)
    eventually(lambda: (home / "cluster.json").exists() or up.poll() is not None)
    cluster = json.loads((home / "cluster.json").read_text())
    assert (home / "cluster.json").stat().st_mode & 0o077 == 0
    assert (
        fetch(cluster["flower_url"])[0] == 401
        and fetch(cluster["flower_url"], cluster["flower_login"])[0] == 200
    )
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        psycopg.connect(cluster["database_url"], password="guess")
    with pytest.raises(redis.AuthenticationError):
        redis.Redis.from_url("redis://" + cluster["broker_url"].split("@")[1], retry=None).ping()
    assert "already running" in shell.error(*UP)

    (node := tmp_path / "node").mkdir()
    (node / "hold").touch()
    with closing(Shell(node)) as other:
        other.environment = shell.environment | {"SLURM_CPUS_PER_TASK": "1"}
        worker = other.start("worker")
        shell("submit", study, *HELD)
        eventually(lambda: resampling(cluster["database_url"]) == [("running", 1)])
        assert gone(signal_the_whole_job(worker))
        assert resampling(cluster["database_url"]) in ([("waiting", 0)], [("sent", 0)])
        assert "1 chunk at a time" in worker.log.read_text()

        (node / "hold").unlink()
        worker = other.start("worker", COHORTQ_START_METHOD="spawn", CELERY_BROKER_URL="memory://")
        shell("watch", 1)
        assert set(resampling(cluster["database_url"])) == {("done", 1)}
        assert any("spawn_main" in " ".join(p.cmdline()) for p in psutil.Process(worker.pid).children())
        (node / "hold").touch()
        shell("submit", study, *HELD, "--set=seed=2")
        eventually(lambda: ("running", 1) in resampling(cluster["database_url"]))
        parts = psutil.Process(up.pid).children(recursive=True)
        up.send_signal(signal.SIGINT)
        assert up.wait() == 130 and gone(parts)
        worker.wait(120)  # busy as it is, it does not hold its node once the servers are gone
    assert "cohortq up --cluster" in shell.error("results", 1)
    said = up.log.read_text()
    assert "Traceback" not in said and cluster["flower_login"] not in said


@pytest.mark.long
def test_the_batch_script_goes_on_after_its_time_ran_out(shell, study, tmp_path):
    """`srun` is a stand-in that runs its command once."""
    (programs := tmp_path / "bin").mkdir()
    (programs / "srun").write_text('#!/bin/sh\nshift\nexec "$@"\n')
    (programs / "srun").chmod(0o755)
    shell.environment["PATH"] += f":{programs}"
    shell.environment |= {
        "SLURM_CPUS_PER_TASK": "1",
        "ADDRESS": "127.0.0.1",
        "PYTHONPATH": trouble.install(tmp_path),
    }
    script = shell("example", "slurm", ".").stdout.strip()
    wanted = shell("run", study, *HELD, "--format=csv", COHORTQ_HOME="calm").stdout
    (tmp_path / "hold").touch()
    job = shell.start(script, study, *HELD, program="bash")
    eventually((connections := tmp_path / ".cohortq" / "cluster.json").exists)
    url = json.loads(connections.read_text())["database_url"]
    eventually(lambda: resampling(url) == [("running", 1)])
    assert gone(signal_the_whole_job(job))

    job = shell.start(script, study, *HELD, program="bash")
    eventually(lambda: "replicates" in job.log.read_text())
    url = json.loads(connections.read_text())["database_url"]
    eventually(lambda: ("running", 1) in resampling(url))
    assert gone(signal_the_whole_job(job, signal.SIGKILL))  # now the node itself fails

    (tmp_path / "hold").unlink()
    shell.run(["bash", script, study, *HELD])
    assert (tmp_path / "results-1.csv").read_text() == wanted and (tmp_path / "report-1.html").exists()
    assert not connections.exists()

    (programs / "srun").write_text("#!/bin/sh\nexit 1\n")
    assert "have ended" in shell.run(["bash", script, study], expect=2).stderr


def test_a_sigterm_to_all_of_a_local_run_costs_no_attempt(shell, study, tmp_path):
    (tmp_path / "hold").touch()
    run = shell.start("run", study, *HELD, "--workers=1", PYTHONPATH=trouble.install(tmp_path))
    url = f"sqlite:///{tmp_path}/.cohortq/cohortq.db"
    eventually(lambda: "replicates" in run.log.read_text() and resampling(url) == [("running", 1)])
    assert gone(signal_the_whole_job(run)) and resampling(url) == [("waiting", 0)]


def test_what_a_dead_up_left_is_seen_to_be_stale(study, valkey):
    home = Settings.load().make_home()
    (home / "broker.url").write_text(
        f"redis://:old@127.0.0.1:{valkey.port}/0"
    )  # another program has the port
    (home / "up.owner").write_text(json.dumps({"host": socket.gethostname(), "process": 2**30, "beats": 3}))
    with Client() as client:
        assert "no worker is alive" in client.status(client.submit(study)).stalled[0]
    urls = dict.fromkeys(("database_url", "broker_url", "flower_url"), f"redis://127.0.0.1:{free_port()}")
    (home / "cluster.json").write_text(json.dumps(urls | {"flower_login": "a:b"}))
    (home / "up.owner").write_text(json.dumps({"host": "another-node", "process": 1, "beats": 3}))
    (home / "postgres").mkdir()
    with Client() as client, pytest.raises(ServiceError, match="which is not running"):
        client.list()


def test_a_home_has_one_occupant_among_machines_with_no_flock(tmp_path, monkeypatch):
    monkeypatch.delattr("fcntl.flock")
    monkeypatch.setattr(occupancy, "_BEAT_SECONDS", 0.1)
    with occupancy.occupying(tmp_path) as before:
        record = (tmp_path / "up.owner").read_text()
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        with pytest.raises(cohortq.InputError, match="already running"), occupancy.occupying(tmp_path):
            pass
    (tmp_path / "up.owner").write_text(record)  # as if its node had failed
    with occupancy.occupying(tmp_path) as dead:
        assert before is None and dead.process == os.getpid() and not dead.is_here
    assert not list(tmp_path.glob("up.owner"))


def test_mistakes_in_starting_a_cluster(shell, monkeypatch):
    assert "is for --cluster" in shell.error("up", "--address=127.0.0.1")
    assert "cannot share an SQLite file" in shell.error(*UP, COHORTQ_DATABASE_URL="sqlite:///a.db")
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "127.0.1.1")
    with pytest.raises(cohortq.InputError, match=r"other nodes cannot reach 127\.0\.1\.1"):
        _node_address(None)
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "192.0.2.7")
    assert _node_address(None) == "192.0.2.7"


@pytest.mark.parametrize(
    ("files", "variables", "processes", "reason"),
    [
        ({}, {}, 64, "each core"),
        (
            {"job/step/cpu.max": "max 100000", "job/memory.max": "max"},
            {"SLURM_CPUS_PER_TASK": ""},
            64,
            "each core",
        ),
        ({}, {"SLURM_CPUS_PER_TASK": "6"}, 6, "SLURM_CPUS_PER_TASK"),
        ({}, {"SLURM_CPUS_PER_TASK": "6", "SLURM_MEM_PER_CPU": "300"}, 3, "1,800 MB"),
        ({}, {"SLURM_CPUS_PER_TASK": "6", "SLURM_MEM_PER_NODE": "100"}, 1, "SLURM job's memory"),
        ({"job/cpu.max": "250000 100000"}, {"SLURM_CPUS_PER_TASK": "6"}, 3, "CPU quota"),
        ({"job/step/memory.max": str(3 << 30)}, {}, 5, "3,072 MB"),
        (
            {"cpu,cpuacct/cpu.cfs_quota_us": "400000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            {},
            4,
            "CPU quota",
        ),
        (
            {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            {},
            64,
            "each core",
        ),
        ({"memory/job/memory.limit_in_bytes": str(1300 << 20)}, {}, 2, "cgroup's limit"),
        ({"meminfo": "MemTotal: 99000000 kB\nMemAvailable:    2000000 kB"}, {}, 3, "memory that is free"),
    ],
)
def test_the_tightest_limit_sets_the_number_of_processes(
    tmp_path, monkeypatch, files, variables, processes, reason
):
    files = (
        {"meminfo": "MemAvailable: 99000000 kB"}
        | files
        | {"membership": "4:memory:/job\n2:cpu,cpuacct:/docker/abc\n0::/job/step"}
    )
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "HIERARCHY", tmp_path)
    monkeypatch.setattr(resources, "MEMORY", tmp_path / "meminfo")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    room = resources.room()
    assert room.processes == processes and reason in room.reason


@pytest.mark.skipif(not mounts.TABLE.exists(), reason="it imitates Linux's table of mounts")
@pytest.mark.parametrize("kind", ["nfs4", "lustre", "fuse.sshfs"])
def test_sqlite_on_a_shared_disk_is_refused(tmp_path, monkeypatch, kind):
    shared = tmp_path.resolve() / "our group"
    (shared / "scratch").mkdir(parents=True)
    (tmp_path / "link").symlink_to(shared)
    table = Path(shutil.copyfile(mounts.TABLE, tmp_path / "mountinfo"))
    point = str(shared).replace(" ", "\\040")
    with table.open("a") as lines:
        lines.write(
            f"90 1 0:9 / {point} rw shared:1 - {kind} server:/x rw\n91 90 0:8 / {point}/scratch rw - ext4 d rw\n"
        )
    monkeypatch.setattr(mounts, "TABLE", table)
    for client in (Client(home=tmp_path / "link" / "home"), Client(f"sqlite:///{shared}/a.db")):
        with pytest.raises(cohortq.InputError, match=f"shared disk .{kind}.*cohortq up --cluster"):
            client.list()
    with Client(home=shared / "scratch") as local:
        assert local.list().empty
    monkeypatch.setenv("COHORTQ_ONE_MACHINE", "1")
    with Client(home=shared) as allowed:
        assert allowed.list().empty
