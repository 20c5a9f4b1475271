"""Saying why the first command after installing is slow."""

import logging
import sys

from cohortq_service.cli.common import say


class _Notice(logging.Handler):
    has_compiled = False
    was_given = False

    def emit(self, record: logging.LogRecord) -> None:
        self.has_compiled = True
        if sys.stderr.isatty():
            self.give()

    def give(self) -> None:
        if self.has_compiled and not self.was_given:
            self.was_given = True
            say("Compiling the numerical code for this machine. It can take a minute, and is done only once.")


_NOTICE = _Notice()


def explain_compiling() -> None:
    """As soon as it begins, to somebody who is waiting at a terminal."""
    logger = logging.getLogger("cohortq.compiling")
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(_NOTICE)


def explain_in_a_log() -> None:
    """For a study that has passed its checks. A script expects one that is refused to print its error alone."""
    _NOTICE.give()
