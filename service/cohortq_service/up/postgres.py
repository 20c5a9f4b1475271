"""The embedded database: PostgreSQL's own programs, run by the user on a folder of COHORTQ_HOME."""

import os
import secrets
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cohortq.errors import InputError, ServiceError
from cohortq_db.database import Database
from cohortq_db.faults import Outage
from cohortq_service.up.processes import Process, free_port, in_url, started
from cohortq_workers.home import write_private

_USER = "cohortq"
_OFF_THE_PATH = ("usr/lib/postgresql/*/bin", "usr/pgsql-*/bin", "opt/homebrew/opt/postgresql*/bin")
_RECOVERY_SECONDS = 600  # after a crash it replays its log first
_SETTINGS = ("max_connections=2500", "unix_socket_directories=", "lc_messages=C")


def postgres_programs() -> Path:
    """The folder of `initdb` and `postgres`: on the PATH, or else where Debian, Red Hat or Homebrew put them."""
    if on_path := shutil.which("initdb"):
        return Path(on_path).resolve().parent
    folders = sorted(folder for pattern in _OFF_THE_PATH for folder in Path("/").glob(pattern))
    if with_server := [folder for folder in folders if (folder / "initdb").exists()]:
        return with_server[-1]
    raise InputError(
        "PostgreSQL's `initdb` is not on the PATH. Get it with `module load postgresql` or "
        "`conda install -c conda-forge postgresql`, or set COHORTQ_DATABASE_URL to a server that is running."
    )


@dataclass(frozen=True)
class _Account:
    """How PostgreSQL's programs are run."""

    folder: Path  # by the name that they reach it under
    options: dict[str, Any]  # for subprocess


@contextmanager
def _account(folder: Path) -> Iterator[_Account]:
    """PostgreSQL does not run as root. It then runs as `nobody`, and is handed its folder open: the home is private."""
    if os.geteuid() != 0:
        yield _Account(folder, {"cwd": folder})
        return
    import pwd

    nobody = pwd.getpwnam("nobody")
    for path in (folder, folder / "password"):
        os.chown(path, nobody.pw_uid, nobody.pw_gid, follow_symlinks=False)
    handle = os.open(folder, os.O_RDONLY)
    try:
        identity = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        yield _Account(Path(f"/proc/self/fd/{handle}"), {"cwd": "/", "pass_fds": [handle], **identity})
    finally:
        os.close(handle)


@contextmanager
def embedded_database(folder: Path, address: str, *, died_elsewhere: bool) -> Iterator[tuple[str, Process]]:
    """It is made on first use, with a new password. The caller must be the home's occupant."""
    programs = postgres_programs()
    port = free_port(address)
    folder.mkdir(mode=0o700, exist_ok=True)
    is_new = not (folder / "data").exists()
    if is_new:
        write_private(folder / "password", secrets.token_hex(24))
    elif not (folder / "password").exists():
        raise InputError(f"{folder / 'password'} is missing. Restore it from a backup.")
    if died_elsewhere:  # the process that it names was another machine's, and may be anything here
        (folder / "data" / "postmaster.pid").unlink(missing_ok=True)
    url = f"postgresql://{_USER}:{(folder / 'password').read_text()}@{in_url(address)}:{port}/postgres"
    log = folder.with_suffix(".log")
    with _account(folder) as account, log.open("wb") as written:
        if is_new:
            _initialise(programs, folder, account)
        command = [
            str(programs / "postgres"),
            "-D",
            str(account.folder / "data"),
            "-h",
            address,
            "-p",
            str(port),
        ]
        command += [f"--{setting}" for setting in _SETTINGS]
        # SIGINT is its fast stop. On SIGTERM it would wait for every worker to leave.
        with started(command, stop=signal.SIGINT, stderr=written, **account.options) as server:
            _await(url, server, log)
            yield url, server


def _initialise(programs: Path, folder: Path, account: _Account) -> None:
    """Under another name until it is whole."""
    shutil.rmtree(folder / "draft", ignore_errors=True)
    options = [f"--username={_USER}", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
    places = [f"--pgdata={account.folder / 'draft'}", f"--pwfile={account.folder / 'password'}"]
    done = subprocess.run([programs / "initdb", *options, *places], capture_output=True, **account.options)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip()
        shutil.rmtree(folder)
        raise ServiceError(f"PostgreSQL could not set up {folder} ({reason}). Try another COHORTQ_HOME.")
    (folder / "draft" / "pg_hba.conf").write_text(f"host all {_USER} all scram-sha-256\n")
    (folder / "draft").rename(folder / "data")


def _await(url: str, server: Process, log: Path) -> None:
    deadline = time.monotonic() + _RECOVERY_SECONDS
    with closing(Database(url)) as database:
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(Outage), database.read():
                return
            time.sleep(0.1)
    last_words = " ".join(log.read_text(errors="replace").splitlines()[-3:])
    raise ServiceError(f"the embedded PostgreSQL did not start ({last_words}). See {log}.")
