"""How many processes this machine, its container or its SLURM job has room for."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

MEMBERSHIP = Path("/proc/self/cgroup")
HIERARCHY = Path("/sys/fs/cgroup")
_BYTES_A_PROCESS = 600 << 20  # the libraries, a small study and the compiler: see docs/speed.md


class Room(NamedTuple):
    processes: int
    reason: str  # what sets the number


def room() -> Room:
    """The tightest limit."""
    limits = [_cores(), *_slurm_limits(), *_cgroup_limits()]
    return min(limits, key=lambda limit: limit.processes)


def _cores() -> Room:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Room(cores, "one for each core")


def _in_memory(size: int, source: str) -> Room:
    return Room(max(1, size // _BYTES_A_PROCESS), f"as many as fit in {size >> 20:,} MB, {source}")


def _slurm_limits() -> Iterator[Room]:
    def number(name: str) -> int:
        given = os.environ.get(name, "")
        return int(given) if given.isdecimal() else 0

    if cores := number("SLURM_CPUS_PER_TASK"):
        yield Room(cores, "as SLURM_CPUS_PER_TASK says")
    if megabytes := number("SLURM_MEM_PER_NODE") or cores * number("SLURM_MEM_PER_CPU"):
        yield _in_memory(megabytes << 20, "the SLURM job's memory")


def _cgroup_limits() -> Iterator[Room]:
    """Versions 1 and 2 name their files differently. A file that is missing, or says "max" or -1, sets no limit."""
    for folder in _cgroup_folders():
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    yield Room(math.ceil(quota / period), "as the cgroup's CPU quota allows")
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield _in_memory(int((folder / name).read_text()), "the cgroup's limit")


def _cgroup_folders() -> Iterator[Path]:
    """This process's groups, and those above them, whose limits hold too."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            inner = Path(group.lstrip("/"))
            yield from (HIERARCHY / controllers / level for level in (inner, *inner.parents))
