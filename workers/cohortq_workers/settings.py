"""Where the database and the broker are."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cohortq.errors import InputError


@dataclass(frozen=True)
class Settings:
    home: Path
    database: str | None
    broker: str | None
    lease_seconds: float
    chunk_seconds: float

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
            _seconds("COHORTQ_LEASE_SECONDS", 30),
            _seconds("COHORTQ_CHUNK_SECONDS", 86_400),
        )

    def make_home(self) -> Path:
        """It holds cohort data and the broker's password, so it is for its owner alone, and not for git."""
        try:
            if not self.home.is_dir():
                self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
                (self.home / ".gitignore").write_text("*\n")
        except OSError as error:
            raise InputError(f"{self.home} cannot be made ({error.strerror}). Set COHORTQ_HOME.") from None
        return self.home

    def database_url(self) -> str:
        from sqlalchemy import URL

        return (
            self.database
            or URL.create("sqlite", database=str(self.make_home() / "cohortq.db")).render_as_string()
        )

    @property
    def broker_file(self) -> Path:
        """Where `cohortq up` leaves the address of its embedded broker."""
        return self.home / "broker.url"

    def broker_url(self) -> str | None:
        with suppress(OSError):
            return self.broker or self.broker_file.read_text().strip()
        return None

    def require_broker(self) -> str:
        if (url := self.broker_url()) is None:
            raise InputError(
                "no broker is set. Set COHORTQ_BROKER_URL, or use `cohortq up`, which starts one."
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


def _seconds(name: str, default: float) -> float:
    given = os.environ.get(name) or str(default)
    if not given.replace(".", "", 1).isdecimal() or float(given) < 1:
        raise InputError(f"{name} is '{given}'. Set it to a number of seconds, 1 or more.")
    return float(given)


STOPPED_ON_PURPOSE = 75  # the exit status of a process whose chunk was no longer wanted
CANNOT_STORE = 74  # and of one that could not use the database, with the reason on its standard output
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
FRUGAL = {**ONE_THREAD, "ARROW_DEFAULT_MEMORY_POOL": "system"}  # Arrow's own pool keeps what a worker frees


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
