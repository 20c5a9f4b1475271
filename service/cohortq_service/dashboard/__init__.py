"""Flower, set up to show each task's study and chunk, and given a page of studies."""

import ipaddress
import os
from collections.abc import Callable

from cohortq.errors import InputError
from cohortq_service.up.processes import listen
from cohortq_workers.broker import Broker, forget_celery_variables
from cohortq_workers.settings import Settings

_COLUMNS = "name,args,state,result,received,runtime,worker"


def check_address(address: str, port: int, login: str | None = None) -> None:
    """Flower can stop workers and shows results, so it faces the network only behind a login."""
    login = login or os.environ.get("COHORTQ_FLOWER_LOGIN", "")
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
        listen(str(parsed), port)
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(
            f"Flower cannot listen on {address}:{port} ({reason}). Choose another --port, or another --address."
        ) from None


def run_flower(settings: Settings, address: str, port: int, starting: Callable[[], None]) -> None:
    check_address(address, port)
    forget_celery_variables()
    broker = Broker(settings.require_broker(), settings.silence_seconds)
    broker.ping()
    from cohortq_service.dashboard.handlers import add_to_flower

    add_to_flower(settings)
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
