"""Timing a whole command, with the peak memory of each of its processes."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

COHORTQ = str(Path(sys.executable).with_name("cohortq"))


def measured(arguments: list[str], folder: Path, **settings: str) -> tuple[str, float, float]:
    return timed([COHORTQ, *arguments], folder, **settings)


def timed(command: list[object], folder: Path, **settings: str) -> tuple[str, float, float]:
    """What a command printed, its seconds, and the megabytes of its largest process."""
    arguments = list(map(str, command))
    environment = {key: value for key, value in os.environ.items() if not key.startswith("COHORTQ_")}
    began = time.perf_counter()
    process = subprocess.Popen(
        arguments,
        cwd=folder,
        env={**environment, **settings},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )
    assert process.stdout is not None
    with process.stdout:
        printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)  # its usage covers the workers that it waited for
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(arguments)} ended with status {process.returncode}")
    return printed, time.perf_counter() - began, _megabytes(usage)


def _megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
