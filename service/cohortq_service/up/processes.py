"""Starting a server or a part of the service so that it never outlives `cohortq up`."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from cohortq.errors import InputError

Process = subprocess.Popen[bytes]
START_SECONDS = 20.0
_STOP_SECONDS = 20.0


def _stop_with_parent(stop: int) -> None:
    """On Linux the parts stop even if this process is killed outright."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, stop)  # PR_SET_PDEATHSIG


@contextmanager
def started(
    command: list[str], given: bytes = b"", stop: int = signal.SIGTERM, **options: Any
) -> Iterator[Process]:
    """In a session of its own, so that Ctrl-C reaches this process alone and the parts stop in order."""
    process = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=partial(_stop_with_parent, stop),
        **options,
    )
    try:
        assert process.stdin is not None
        with suppress(BrokenPipeError), process.stdin:
            process.stdin.write(given)
        yield process
    finally:
        try:
            process.send_signal(stop)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def listen(address: str, port: int = 0) -> int:
    """Find out whether a server could listen there. Gives the port, which is a free one if none is asked for."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with socket.create_server((address, port), family=family) as probe:
        return probe.getsockname()[1]


def free_port(address: str) -> int:
    try:
        return listen(address)
    except OSError as error:
        raise InputError(
            f"nothing can listen on {address} ({os.strerror(error.errno or 0)}). "
            "Give one of this machine's own addresses with --address."
        ) from None


def in_url(address: str) -> str:
    return f"[{address}]" if ":" in address else address
