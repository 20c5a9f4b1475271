"""Making sure that Ctrl-C and SIGTERM end a command, in order and without a traceback."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from cohortq.common.stops import STOPS, stop_kept

_KILLED_BY = 128  # a shell reports this plus the signal's number
_AGAIN_SECONDS = 0.05


@contextmanager
def ended_by_signals() -> Iterator[None]:
    """Both raise an exception, so that `finally` blocks run."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_KILLED_BY + number))
    sys.unraisablehook = _signal_again
    try:
        with stop_kept():
            yield
    except KeyboardInterrupt:
        sys.exit(_KILLED_BY + signal.SIGINT)


def _signal_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what is raised in a destructor, or in a callback from compiled code."""
    if not isinstance(lost.exc_value, STOPS):
        return sys.__unraisablehook__(lost)
    number = signal.SIGINT if isinstance(lost.exc_value, KeyboardInterrupt) else signal.SIGTERM
    timer = threading.Timer(_AGAIN_SECONDS, os.kill, (os.getpid(), number))
    timer.daemon = True
    timer.start()
