"""How the workers of one machine agree on which of them prepares a study, and get its file from that one.

The first to bind a socket named after the study prepares it. The others connect, and are sent the open file. The
socket is one of Linux's abstract ones, which ends with its process, so a kill leaves nothing to clear away.
"""

import errno
import os
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from cohortq.study.plans.base import Interrupted

IS_POSSIBLE = sys.platform == "linux"
_BEAT_SECONDS = 0.1
_WAIT = b"."
_READY = b"!"
_CREDENTIALS = struct.Struct("iII")  # process, user, group


class Host:
    """Tells those who ask to wait, until there is a file to send them."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._outcome: list[int] | None = None  # the file's descriptor, or none if there will be no file
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="sharing", daemon=True)
        self._thread.start()

    def offer(self, descriptor: int | None) -> None:
        """It closes the descriptor in the end. With None, each must prepare the study for itself."""
        self._outcome = [] if descriptor is None else [descriptor]

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _serve(self) -> None:
        guests: list[socket.socket] = []
        while not self._closing.is_set():
            with suppress(OSError):
                guests.append(self._listener.accept()[0])
            guests = [guest for guest in guests if self._keeps_waiting(guest)]
        for connection in (self._listener, *guests):
            connection.close()
        for descriptor in self._outcome or ():
            os.close(descriptor)

    def _keeps_waiting(self, guest: socket.socket) -> bool:
        with suppress(OSError):
            guest.setblocking(False)
            if _is_ours(guest) and self._outcome is None:
                guest.send(_WAIT)
                return True
            if _is_ours(guest):
                socket.send_fds(guest, [_READY], self._outcome or [])
        guest.close()
        return False


def host_or_file(key: str, patience_seconds: float, stop: Callable[[], bool]) -> Host | int | None:
    """A `Host` if this process is to prepare the study for all. Otherwise the descriptor of the file.

    None if it must prepare the study for itself, as when the host has been silent for `patience_seconds`.
    """
    address = _address(key)
    deadline = time.monotonic() + patience_seconds
    while True:
        try:
            return _host(address) or _ask(address, patience_seconds, stop)
        except ConnectionRefusedError:  # the host has just ended, or does not listen yet
            if time.monotonic() > deadline:
                return None
            time.sleep(_BEAT_SECONDS)
        except ConnectionError:  # it was killed, and another takes its place
            deadline = time.monotonic() + patience_seconds
        except OSError:
            return None


def host_if_first(key: str) -> Host | None:
    with suppress(OSError):
        return _host(_address(key))
    return None


def _address(key: str) -> str:
    return f"\0cohortq-{os.geteuid()}-{key}"


def _host(address: str) -> Host | None:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(address)
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            return None
        raise
    listener.settimeout(_BEAT_SECONDS)
    listener.listen(socket.SOMAXCONN)
    return Host(listener)


def _ask(address: str, patience_seconds: float, stop: Callable[[], bool]) -> int | None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(patience_seconds)
        connection.connect(address)
        if not _is_ours(connection):
            return None
        while not stop():
            message, descriptors, _, _ = socket.recv_fds(connection, 1, 1)
            if message == _READY:
                return descriptors[0] if descriptors else None
            if not message:
                raise ConnectionResetError
    raise Interrupted


def _is_ours(connection: socket.socket) -> bool:
    """The file holds people's data, and loading it runs code: it passes only between processes of one user."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return bool(_CREDENTIALS.unpack(credentials)[1] == os.geteuid())
