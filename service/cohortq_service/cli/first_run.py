"""Saying why the first command after installing is slow."""

import logging
import sys

from cohortq_service.cli.common import say


class _Once(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger(record.name).removeHandler(self)
        say("Compiling the numerical code for this machine. It can take a minute, and is done only once.")


def explain_compiling() -> None:
    """To somebody who is waiting at a terminal."""
    if sys.stderr.isatty():
        logger = logging.getLogger("cohortq.compiling")
        logger.setLevel(logging.INFO)
        logger.propagate = False
        logger.addHandler(_Once())
