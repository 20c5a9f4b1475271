"""The files by which a running `cohortq up` is found from its COHORTQ_HOME, and told from a dead one."""

import json
import os
import socket
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import urlsplit

OCCUPANT = "up.owner"
BROKER = "broker.url"  # of `up` on one machine
CLUSTER = "cluster.json"  # of `up --cluster`
POSTGRES = "postgres"  # the folder of the embedded database
_PROBE_SECONDS = 5


@dataclass(frozen=True)
class Occupant:
    """The `up` that has the home, or that had it when it died."""

    host: str
    process: int
    beats: int  # rises for as long as it lives

    @property
    def is_here(self) -> bool:
        return self.host == socket.gethostname()

    @property
    def is_known_dead(self) -> bool:
        """One on another machine cannot be asked."""
        try:
            if self.is_here:
                os.kill(self.process, 0)
        except ProcessLookupError:
            return True
        except PermissionError:  # it is another user's
            pass
        return False


@dataclass(frozen=True)
class Cluster:
    database_url: str
    broker_url: str
    flower_url: str
    flower_login: str

    def write(self, home: Path) -> None:
        write_private(home / CLUSTER, json.dumps(asdict(self), indent=1) + "\n")


def write_private(path: Path, text: str) -> None:
    """For its owner alone, and whole or not at all."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(text)
    draft.replace(path)


def occupant(home: Path) -> Occupant | None:
    with suppress(OSError, ValueError, TypeError):
        return Occupant(**json.loads((home / OCCUPANT).read_text()))
    return None


def recorded_cluster(home: Path) -> Cluster | None:
    """Alive or not."""
    with suppress(OSError, ValueError, TypeError):
        return Cluster(**json.loads((home / CLUSTER).read_text()))
    return None


def running_cluster(home: Path) -> Cluster | None:
    cluster = recorded_cluster(home)
    if cluster is None or ((last := occupant(home)) is not None and last.is_known_dead):
        return None
    return cluster if is_listening(cluster.broker_url) else None


def running_broker(home: Path) -> str | None:
    """It listens on loopback, so one on another machine is of no use here."""
    last = occupant(home)
    if last is None or not last.is_here or last.is_known_dead:
        return None
    with suppress(OSError):
        url = (home / BROKER).read_text().strip()
        return url if is_listening(url) else None
    return None


def is_listening(url: str) -> bool:
    try:
        parts = urlsplit(url)
        socket.create_connection((parts.hostname, parts.port or 0), _PROBE_SECONDS).close()
    except (OSError, ValueError):
        return False
    return True
