"""Commands that run the service."""

import logging
import socket
from contextlib import closing
from enum import StrEnum
from typing import Annotated

import typer

from cohortq.errors import InputError, counted
from cohortq_service.cli.common import Workers, opened, say
from cohortq_workers.resources import Room, room
from cohortq_workers.settings import Settings

Port = Annotated[int, typer.Option(min=1, max=65535, help="Flower's port.")]


class Role(StrEnum):
    worker = "worker"
    reconciler = "reconciler"
    cluster = "cluster"


def up(
    workers: Annotated[
        int | None,
        typer.Option(min=0, max=1024, help="Processes.", show_default="one a core, but none with --cluster"),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="Flower's port.", show_default="5555, or any with --cluster"),
    ] = None,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Also start PostgreSQL, and let other nodes' workers join.")
    ] = False,
    address: Annotated[
        str | None,
        typer.Option(help="For --cluster: where to listen.", show_default="that of this node's name"),
    ] = None,
) -> None:
    """Start a broker (unless one is set), Celery workers, the reconciler and Flower."""
    from cohortq_service.up import up, up_cluster

    if cluster:
        return up_cluster(Settings.load(), workers or 0, address, port, say)
    if address is not None:
        raise InputError("--address is for --cluster. Without that, everything listens on 127.0.0.1.")
    up(Settings.load(), workers, port or 5555, say)


def worker(
    workers: Workers = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log every chunk.")] = False,
) -> None:
    """Run one Celery worker."""
    from cohortq_workers.celery_worker import run_worker

    processes, reason, _ = Room(workers, "as --workers says") if workers else room()
    started = f"The worker runs {counted(processes, 'chunk')} at a time: {reason}."
    run_worker(Settings.load(), processes, "INFO" if verbose else "WARNING", lambda: say(started))


def reconciler() -> None:
    """Feed the broker from the database, and recover lost work. A cluster needs one."""
    from cohortq_workers.broker import Broker
    from cohortq_workers.reconciler import reconcile_forever

    logging.basicConfig(format="%(asctime)s reconciler: %(message)s")
    with (
        opened() as service,
        closing(Broker(service.settings.require_broker(), service.settings.silence_seconds)) as broker,
    ):
        ledger = service.ledger
        ledger.check_rights()
        broker.ping()
        reconcile_forever(ledger, broker)


def flower(
    port: Port = 5555,
    address: Annotated[
        str, typer.Option(help="Other than loopback, this needs COHORTQ_FLOWER_LOGIN.")
    ] = "127.0.0.1",
) -> None:
    """Serve Flower, with its page of studies."""
    from cohortq_service.dashboard import run_flower
    from cohortq_service.up.processes import in_url

    host = in_url(address)
    run_flower(Settings.load(), address, port, lambda: say(f"Flower: http://{host}:{port}/studies"))


def health(role: Role) -> None:
    """Exit 0 if a worker, or a reconciler, is alive on this host, or if this home's cluster is up."""
    if role == Role.cluster:
        if Settings.load().cluster() is None:
            say("No `cohortq up --cluster` is running for this COHORTQ_HOME.")
            raise typer.Exit(1)
        return
    from cohortq_db.presence import alive

    with opened() as service:
        if not alive(service.database, role.value, host=socket.gethostname()):
            say(f"No {role} is alive on this host.")
            raise typer.Exit(1)


def upgrade() -> None:
    """Set up the database, or migrate it to this release's schema."""
    with opened() as service:
        say(service.upgrade())
