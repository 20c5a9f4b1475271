"""Commands that run the service."""

import logging
import socket
from contextlib import closing
from enum import StrEnum
from typing import Annotated

import typer

from cohortq.errors import counted
from cohortq_service.cli.common import Workers, opened, say
from cohortq_workers.settings import Settings, usable_cores

Port = Annotated[int, typer.Option(min=1, max=65535, help="Flower's port.")]


class Role(StrEnum):
    worker = "worker"
    reconciler = "reconciler"


def up(workers: Workers = None, port: Port = 5555) -> None:
    """Start a broker (unless one is set), Celery workers, the reconciler and Flower."""
    from cohortq_service.up import up

    up(Settings.load(), workers or usable_cores(), port)


def worker(
    workers: Workers = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log every chunk.")] = False,
) -> None:
    """Run one Celery worker."""
    from cohortq_workers.celery_worker import run_worker

    processes = workers or usable_cores()
    started = f"The worker runs {counted(processes, 'chunk')} at a time."
    run_worker(Settings.load(), processes, "INFO" if verbose else "WARNING", lambda: say(started))


def reconciler() -> None:
    """Feed the broker from the database, and recover lost work. A cluster needs one."""
    from cohortq_workers.broker import Broker
    from cohortq_workers.reconciler import reconcile_forever

    logging.basicConfig(format="%(asctime)s reconciler: %(message)s")
    with opened() as service, closing(Broker(service.settings.require_broker())) as broker:
        ledger = service.ledger
        broker.ping()
        reconcile_forever(ledger, broker)


def flower(
    port: Port = 5555,
    address: Annotated[
        str, typer.Option(help="Other than loopback, this needs COHORTQ_FLOWER_LOGIN.")
    ] = "127.0.0.1",
) -> None:
    """Serve Flower, which shows each task's study and chunk."""
    from cohortq_service.dashboard import run_flower

    host = f"[{address}]" if ":" in address else address
    run_flower(Settings.load(), address, port, lambda: say(f"Flower: http://{host}:{port}/tasks"))


def health(role: Role) -> None:
    """Exit 0 if a worker, or a reconciler, is alive on this host."""
    from cohortq_db.presence import alive

    with opened() as service:
        if not alive(service.database, role.value, host=socket.gethostname()):
            say(f"No {role} is alive on this host.")
            raise typer.Exit(1)


def upgrade() -> None:
    """Set up the database, or migrate it to this release's schema."""
    with opened() as service:
        say(service.upgrade())
