"""Where the database and the broker are, and who is using them."""

import getpass
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cohortq.errors import InputError, ServiceError
from cohortq_workers.home import POSTGRES, Cluster, running_broker, running_cluster
from cohortq_workers.mounts import shared_file_system

if TYPE_CHECKING:
    from cohortq_db.database import Database

STOPPED_ON_PURPOSE = 75  # the exit status of a process whose chunk was no longer wanted
CANNOT_STORE = 74  # and of one that could not use the database, with the reason on its standard output
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
FRUGAL = {**ONE_THREAD, "ARROW_DEFAULT_MEMORY_POOL": "system"}  # Arrow's own pool keeps what a worker frees


@dataclass(frozen=True)
class Settings:
    home: Path
    database: str | None
    broker: str | None
    user: str
    lease_seconds: float
    chunk_seconds: float
    silence_seconds: float

    @classmethod
    def load(
        cls,
        home: str | os.PathLike[str] | None = None,
        database: str | None = None,
        broker: str | None = None,
    ) -> "Settings":
        """An argument wins over its environment variable."""
        return cls(
            Path(home or os.environ.get("COHORTQ_HOME") or ".cohortq").expanduser().resolve(),
            database or os.environ.get("COHORTQ_DATABASE_URL") or None,
            broker or os.environ.get("COHORTQ_BROKER_URL") or None,
            _user(),
            _seconds("COHORTQ_LEASE_SECONDS", 30),
            _seconds("COHORTQ_CHUNK_SECONDS", 86_400),
            _seconds("COHORTQ_SILENCE_SECONDS", 60),
        )

    def make_home(self) -> Path:
        """It holds cohort data and passwords, so it is for its owner alone, and not for git."""
        try:
            if not self.home.is_dir():
                self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
                (self.home / ".gitignore").write_text("*\n")
        except OSError as error:
            raise InputError(f"{self.home} cannot be made ({error.strerror}). Set COHORTQ_HOME.") from None
        return self.home

    def cluster(self) -> Cluster | None:
        """The one that runs from this home, unless another database is set."""
        cluster = running_cluster(self.home)
        return cluster if cluster and self.database in (None, cluster.database_url) else None

    def database_url(self) -> str:
        from sqlalchemy import URL

        from cohortq_db.urls import parse_database_url

        if self.database is not None:
            if (url := parse_database_url(self.database)).drivername == "sqlite":
                _refuse_a_shared_disk(Path(str(url.database)))
            return self.database
        if cluster := self.cluster():
            return cluster.database_url
        if (self.home / POSTGRES).exists():
            raise ServiceError(
                f"the studies of {self.home} are in its own PostgreSQL, which is not running. "
                "Start it with `cohortq up --cluster`."
            )
        _refuse_a_shared_disk(self.home / "cohortq.db")
        return URL.create("sqlite", database=str(self.make_home() / "cohortq.db")).render_as_string()

    def connect(self) -> "Database":
        from cohortq_db.schema import connect

        return connect(self.database_url(), self.silence_seconds)

    def broker_url(self) -> str | None:
        if self.broker is not None:
            return self.broker
        return cluster.broker_url if (cluster := self.cluster()) else running_broker(self.home)

    def require_broker(self) -> str:
        if (url := self.broker_url()) is None:
            raise InputError(
                f"no broker is set, and no `cohortq up` is running for {self.home}. "
                "Start that, or set COHORTQ_BROKER_URL."
            )
        return url

    def environment(self) -> dict[str, str]:
        """For a child process. Passwords go here, because any user can read a command line."""
        ours = {
            "COHORTQ_HOME": str(self.home),
            "COHORTQ_DATABASE_URL": self.database or "",
            "COHORTQ_BROKER_URL": self.broker or "",
        }
        return {**os.environ, **ours, **FRUGAL}


def _user() -> str:
    try:
        name = os.environ.get("COHORTQ_USER", "").strip() or getpass.getuser()
    except (KeyError, OSError):  # in a container, a user may have a number alone
        name = f"user {os.getuid()}"
    return "".join(letter if letter.isprintable() else "?" for letter in name[:100])


def _seconds(name: str, default: float) -> float:
    given = os.environ.get(name) or str(default)
    if not given.replace(".", "", 1).isdecimal() or float(given) < 1:
        raise InputError(f"{name} is '{given}'. Set it to a number of seconds, 1 or more.")
    return float(given)


def _refuse_a_shared_disk(file: Path) -> None:
    if os.environ.get("COHORTQ_ONE_MACHINE") != "1" and (kind := shared_file_system(file)):
        raise InputError(
            f"{file} is on a shared disk ({kind}), where SQLite can be corrupted. Use `cohortq up --cluster`, or set "
            "COHORTQ_HOME to a folder on a local disk. If only one machine will ever open the file, "
            "set COHORTQ_ONE_MACHINE=1."
        )
