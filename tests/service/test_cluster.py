import base64
import json
import signal
import sys
from contextlib import closing

import psutil
import pytest
from sqlalchemy import select

from cohortq.study.preparation import prepare_study
from cohortq.version import code_version
from cohortq_db.ledger import Ledger
from cohortq_db.models import Chunk
from cohortq_db.schema import connect
from cohortq_db.submission import store_study
from cohortq_service import Client
from cohortq_workers.broker import Broker
from cohortq_workers.reconciler import WINDOW, reconcile
from support.servers import eventually, fetch, flower_tasks, free_port, gone
from support.studies import SIMULATION

LOCAL = {"COHORTQ_DATABASE_URL": "", "COHORTQ_BROKER_URL": ""}


def chunks(cluster, column):
    with (
        closing(connect(cluster.environment["COHORTQ_DATABASE_URL"])) as database,
        database.read() as connection,
    ):
        return connection.scalars(select(column)).all()


@pytest.mark.long
def test_nhefs_on_two_celery_workers_gives_the_bytes_of_a_local_run(cluster, valkey):
    cluster("example", "nhefs", ".")
    size, port = ("--set", "bootstrap.replicates=200"), free_port()
    cluster.start("flower", "--port", port)
    for command in (["worker", "--workers=1"], ["worker", "--workers=1"], ["reconciler"]):
        cluster.start(*command)
    eventually(lambda: fetch(f"http://127.0.0.1:{port}/workers?json=1")[1].count('"status": true') == 2)
    assert cluster("submit", "nhefs.toml", *size, "--wait").stdout == "1\n"

    queued = cluster("results", "nhefs", "--format=csv").stdout
    assert queued == cluster("run", "nhefs.toml", *size, "--format=csv", **LOCAL).stdout
    assert len(set(chunks(cluster, Chunk.worker))) == 2
    count = len(chunks(cluster, Chunk.id))

    def all_succeeded():
        """A chunk that has waited longer than a lease, as while kernels compile, may be sent twice."""
        tasks = flower_tasks(port)
        return {task["state"] for task in tasks} == {"SUCCESS"} and count == sum(
            task["result"] == "'stored'" for task in tasks
        )

    eventually(all_succeeded)
    shown = {(task["name"], task["args"]) for task in flower_tasks(port)}
    assert {
        ("nhefs", "study 1, chunk 1: full-data estimates"),
        ("nhefs", f"study 1, chunk {count}: summary"),
    } < shown


def test_only_a_window_is_queued_and_only_what_was_lost_is_sent_again(database, valkey):
    store_study(database, prepare_study(SIMULATION, {"simulation.replicates": 100}), chunk_size=1)
    ledger = Ledger(database, lease_seconds=-1)  # every sent chunk is overdue
    with closing(Broker(valkey.url)) as broker:
        for disturb in (lambda: None, lambda: None, valkey.client.flushall):
            disturb()
            reconcile(ledger, broker)
            assert broker.queued(code_version()) == WINDOW
    with database.read() as connection:
        assert sorted(connection.scalars(select(Chunk.id).filter_by(state="sent"))) == list(
            range(1, WINDOW + 1)
        )


def test_up_runs_everything_and_leaves_nothing_behind(shell, study, tmp_path):
    port = free_port()
    up = shell.start("up", "--workers=1", "--port", port)
    assert fetch(f"http://127.0.0.1:{port}/healthcheck") == (200, "OK")
    assert "already running" in shell.error("up", "--port", free_port())
    with Client() as client:
        client.wait(client.submit(study), timeout=300)
        assert len(client.results("cohort")) == 70
    parts = psutil.Process(up.pid).children(recursive=True)
    listening = {c.laddr.ip for part in parts for c in part.net_connections() if c.status == "LISTEN"}
    assert len(parts) >= 5 and listening == {"127.0.0.1"}
    assert (tmp_path / ".cohortq" / "broker.url").stat().st_mode & 0o077 == 0
    up.send_signal(signal.SIGINT)
    assert up.wait() == 130 and gone(parts)
    assert "Traceback" not in up.log.read_text() and not (tmp_path / ".cohortq" / "broker.url").exists()


@pytest.mark.parametrize("command", ["worker", "reconciler", "flower", "up", "submit"])
def test_a_broker_that_is_down(shell, study, command):
    arguments = {"submit": [study], "flower": ["--port", free_port()], "up": ["--port", free_port()]}.get(
        command, []
    )
    message = shell.error(
        command, *arguments, COHORTQ_BROKER_URL=f"redis://:hunter2@127.0.0.1:{free_port()}/0"
    )
    assert "Connection refused" in message and "COHORTQ_BROKER_URL" in message and "hunter2" not in message
    assert ("queued" in shell("list").stdout) == ("is stored" in message) == (command == "submit")


def test_flower_faces_the_network_only_behind_a_login(shell):
    assert "needs a login" in shell.error("flower", "--address", "0.0.0.0")
    assert "no broker is set" in shell.error("flower", "--port", free_port())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process that its parent died")
@pytest.mark.long
def test_the_parts_of_up_do_not_outlive_a_kill(shell):
    port = free_port()
    up = shell.start("up", "--workers=1", "--port", port)
    fetch(f"http://127.0.0.1:{port}/healthcheck")
    eventually(lambda: shell("health", "worker", expect=None).returncode == 0)
    parts = psutil.Process(up.pid).children(recursive=True)
    up.kill()
    assert gone(parts)


def test_a_chunk_is_announced_under_its_studys_name(database, valkey):
    store_study(database, prepare_study(SIMULATION))
    with closing(Broker(valkey.url)) as broker, closing(valkey.client.pubsub()) as events:
        events.psubscribe("*task.sent")
        eventually(events.get_message)
        reconcile(Ledger(database, 600), broker)
        sent = json.loads(eventually(events.get_message)["data"])
    assert json.loads(base64.b64decode(sent["body"]))["name"] == "small"
