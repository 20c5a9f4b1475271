"""Flower, set up to show each task's study and chunk."""

import ipaddress
import os
import socket
from collections.abc import Callable

from cohortq.errors import InputError
from cohortq_workers.broker import Broker
from cohortq_workers.settings import Settings

_COLUMNS = "name,args,state,result,received,runtime,worker"


def check_address(address: str, port: int) -> None:
    """Flower can stop workers, so it faces the network only behind a login."""
    login = os.environ.get("COHORTQ_FLOWER_LOGIN", "")
    user, _, password = login.partition(":")
    if login and (not user or not password or "," in login):
        raise InputError("COHORTQ_FLOWER_LOGIN must be user:password, with no comma.")
    try:
        parsed = ipaddress.ip_address("127.0.0.1" if address == "localhost" else address)
    except ValueError:
        raise InputError(f"'{address}' is not an IP address. Give one, such as 127.0.0.1.") from None
    if not parsed.is_loopback and not login:
        raise InputError(f"Flower on {address} needs a login. Set COHORTQ_FLOWER_LOGIN to user:password.")
    try:
        socket.create_server(
            (str(parsed), port), family=socket.AF_INET6 if parsed.version == 6 else socket.AF_INET
        ).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(
            f"Flower cannot listen on {address}:{port} ({reason}). Choose another --port."
        ) from None


def run_flower(settings: Settings, address: str, port: int, starting: Callable[[], None]) -> None:
    check_address(address, port)
    broker = Broker(settings.require_broker())
    broker.ping()
    if login := os.environ.get("COHORTQ_FLOWER_LOGIN"):
        os.environ["FLOWER_BASIC_AUTH"] = login
    options = {
        "address": address,
        "port": port,
        "tasks_columns": _COLUMNS,
        "logging": "error",
        "conf": os.devnull,
    }
    starting()
    broker.app.set_default()
    broker.app.start(["--quiet", "flower", *(f"--{name}={value}" for name, value in options.items())])
