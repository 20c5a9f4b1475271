"""`cohortq up`: servers, worker, reconciler and Flower, started and stopped together."""

import ipaddress
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace

from cohortq.errors import InputError, ServiceError
from cohortq_db import schema
from cohortq_db.database import Database
from cohortq_db.ledger import Ledger
from cohortq_db.urls import parse_database_url
from cohortq_service.up.occupancy import occupying
from cohortq_service.up.postgres import embedded_database
from cohortq_service.up.processes import Process, free_port, in_url, started
from cohortq_service.up.valkey import embedded_broker
from cohortq_workers.broker import Broker
from cohortq_workers.home import BROKER, CLUSTER, POSTGRES, Cluster, write_private
from cohortq_workers.settings import Settings

_LOOPBACK = "127.0.0.1"
_SUBMIT = "Submit with `cohortq submit SPEC`. Ctrl-C stops everything, and studies resume later."


class _Parts(ExitStack):
    """They stop in the reverse of the order in which they were started."""

    def __init__(self) -> None:
        super().__init__()
        self.processes: dict[str, Process] = {}

    def start_service(
        self, settings: Settings, workers: int | None, address: str, port: int, login: str = ""
    ) -> None:
        """`workers` is None for as many processes as there is room for, and 0 for no worker."""
        commands = [["flower", f"--address={address}", f"--port={port}"], ["reconciler"]]
        if workers != 0:
            commands.append(["worker", *([f"--workers={workers}"] if workers else [])])
        environment = settings.environment() | ({"COHORTQ_FLOWER_LOGIN": login} if login else {})
        for name, *options in commands:
            command = [sys.executable, "-P", "-m", "cohortq_service", name, *options]
            self.processes[f"`cohortq {name}`"] = self.enter_context(started(command, env=environment))

    def watch(self) -> None:
        while not (ended := [name for name, process in self.processes.items() if process.poll() is not None]):
            time.sleep(0.2)
        raise ServiceError(f"{ended[0]} ended, so the rest was stopped. Run `cohortq up` again to resume.")


def up(settings: Settings, workers: int | None, port: int, say: Callable[[str], None]) -> None:
    """On this machine alone."""
    from cohortq_service.dashboard import check_address

    _require_celery()
    settings.connect().close()
    with _Parts() as parts:
        if settings.broker is None:
            parts.enter_context(occupying(settings.make_home()))
            url, parts.processes["the broker"] = parts.enter_context(embedded_broker(_LOOPBACK))
            settings = replace(settings, broker=url)
            write_private(settings.home / BROKER, url)
            parts.callback((settings.home / BROKER).unlink, missing_ok=True)
        _ping_broker(settings)
        check_address(_LOOPBACK, port)
        parts.start_service(settings, workers, _LOOPBACK, port)
        say(_SUBMIT)
        parts.watch()


def up_cluster(
    settings: Settings, workers: int, address: str | None, port: int | None, say: Callable[[str], None]
) -> None:
    """For workers on any machine that sees the same home."""
    from cohortq_service.dashboard import check_address

    _require_celery()
    _refuse_other_servers(settings)
    address = _node_address(address)
    port = port or free_port(address)
    login = os.environ.get("COHORTQ_FLOWER_LOGIN") or f"cohortq:{secrets.token_hex(16)}"
    check_address(address, port, login)
    home = settings.make_home()
    with _Parts() as parts:
        before = parts.enter_context(occupying(home))
        (home / CLUSTER).unlink(missing_ok=True)
        if (database_url := settings.database) is None:
            database_url, parts.processes["the database"] = parts.enter_context(
                embedded_database(
                    home / POSTGRES, address, died_elsewhere=bool(before and not before.is_here)
                )
            )
            _open_embedded(database_url, settings, say)
        broker_url, parts.processes["the broker"] = parts.enter_context(embedded_broker(address))
        settings = replace(settings, database=database_url, broker=broker_url)
        settings.connect().close()
        parts.start_service(settings, workers, address, port, login)
        Cluster(database_url, broker_url, f"http://{in_url(address)}:{port}/studies", login).write(home)
        parts.callback((home / CLUSTER).unlink, missing_ok=True)
        say(f"Flower's login is in {home / CLUSTER}.")
        say(f"With COHORTQ_HOME={home}, `cohortq worker` joins from any node. {_SUBMIT}")
        parts.watch()


def _require_celery() -> None:
    if sys.platform == "win32":
        raise InputError("Celery's workers do not run on Windows. Use `cohortq run`, or Docker Compose.")


def _ping_broker(settings: Settings) -> None:
    with closing(Broker(settings.require_broker(), settings.silence_seconds)) as broker:
        broker.ping()


def _refuse_other_servers(settings: Settings) -> None:
    if settings.broker is not None:
        raise InputError("--cluster starts a broker of its own. Unset COHORTQ_BROKER_URL.")
    if settings.database is not None and parse_database_url(settings.database).drivername == "sqlite":
        raise InputError("several machines cannot share an SQLite file. Unset COHORTQ_DATABASE_URL.")


def _node_address(given: str | None) -> str:
    name = given or socket.gethostname()
    try:
        address = name if ":" in name else socket.gethostbyname(name)
        parsed = ipaddress.ip_address(address)
    except (OSError, ValueError):
        raise InputError(f"'{name}' has no address. Give this node's with --address.") from None
    if parsed.is_unspecified or (parsed.is_loopback and not given):
        raise InputError(f"other nodes cannot reach {address}. Give this node's own address with --address.")
    return address


def _open_embedded(url: str, settings: Settings, say: Callable[[str], None]) -> None:
    with closing(Database(url)) as database:
        is_new = schema.upgrade(database) is None
        # A job that ends takes the database with it, perhaps before the workers could hand their chunks back.
        Ledger(database, settings.lease_seconds).hand_back("")
    if is_new and (earlier := settings.home / "cohortq.db").exists():
        say(f"Earlier studies stay in SQLite. To read them: export COHORTQ_DATABASE_URL=sqlite:///{earlier}")
