"""One `cohortq up` to a home, among all the machines that share its disk.

Two PostgreSQL servers on one folder would ruin it, and shared disks often have no `flock`. So the home is taken by
creating a file, in which its occupant then counts beats. No clocks are compared.
"""

import json
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

from cohortq.errors import InputError
from cohortq_workers.home import OCCUPANT, Occupant, is_listening, occupant, recorded_cluster

_BEAT_SECONDS = 1.0
_BEATS_AWAITED = 8  # before an occupant is taken for dead


@contextmanager
def occupying(home: Path) -> Iterator[Occupant | None]:
    """Gives the occupant before, if that died without leaving."""
    me = Occupant(socket.gethostname(), os.getpid(), 0)
    before = None
    if not _move_in(home, me):
        before = occupant(home)
        if _is_alive(home, before):
            raise _taken(home)
        (home / OCCUPANT).unlink(missing_ok=True)
        _move_in(home, me)
        time.sleep(_BEAT_SECONDS)  # another may have found it dead at the same moment
        if not _is_mine(home, me):
            raise _taken(home)
    leaving = threading.Event()
    beating = threading.Thread(target=_beat, args=(home, me, leaving), daemon=True)
    beating.start()
    try:
        yield before
    finally:
        leaving.set()
        beating.join()
        if _is_mine(home, me):
            (home / OCCUPANT).unlink()


def _taken(home: Path) -> InputError:
    other = occupant(home)
    where = f", as process {other.process} on {other.host}" if other else ""
    return InputError(f"`cohortq up` is already running for {home}{where}. Stop that one first.")


def _move_in(home: Path, me: Occupant) -> bool:
    try:
        _write(home, me, os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        return False
    except OSError as error:
        raise InputError(f"{home} cannot be written ({error.strerror}). Set COHORTQ_HOME.") from None
    return True


def _write(home: Path, me: Occupant, flags: int = 0) -> None:
    """In place, since NFS shows a changed file to other machines sooner than a replaced one."""
    with open(os.open(home / OCCUPANT, os.O_WRONLY | flags, 0o600), "w") as file:
        file.write(json.dumps(asdict(me)))


def _is_mine(home: Path, me: Occupant) -> bool:
    current = occupant(home)
    return current is not None and replace(current, beats=0) == me


def _is_alive(home: Path, other: Occupant | None) -> bool:
    if other is not None and other.is_known_dead:
        return False
    for _ in range(4 * _BEATS_AWAITED):
        time.sleep(_BEAT_SECONDS / 4)
        if occupant(home) not in (other, None):
            return True
    cluster = recorded_cluster(home)  # it may be frozen, and its servers not
    return cluster is not None and is_listening(cluster.broker_url)


def _beat(home: Path, me: Occupant, leaving: threading.Event) -> None:
    beats = 0
    while not leaving.wait(_BEAT_SECONDS):
        if occupant(home) is not None and not _is_mine(home, me):  # it was frozen, and taken for dead
            os.kill(os.getpid(), signal.SIGTERM)
            return
        beats += 1
        with suppress(OSError):
            _write(home, replace(me, beats=beats))
