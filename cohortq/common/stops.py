"""Ctrl-C and SIGTERM, which raise an exception at whatever line is running."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

STOPS = (KeyboardInterrupt, SystemExit)


@contextmanager
def stop_kept() -> Iterator[None]:
    """A library that is stopped halfway may fail as it tidies up. Its error must not take the place of the stop.

    It would be reported as a fault, or be taken for an outage and waited out.
    """
    already_handled = sys.exception()
    try:
        yield
    except Exception as error:
        earlier = error.__context__
        while earlier is not None and earlier is not already_handled:
            if isinstance(earlier, STOPS):
                raise earlier from None
            earlier = earlier.__context__
        raise
