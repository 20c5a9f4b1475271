"""How many processes this machine, its container or its SLURM job has room for."""

import ctypes
import gc
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

MEMBERSHIP = Path("/proc/self/cgroup")
HIERARCHY = Path("/sys/fs/cgroup")
MEMORY = Path("/proc/meminfo")

# These err on the large side: see docs/speed.md.
_BYTES_A_PROCESS = 600 << 20  # the libraries, a small study and the compiler
_BYTES_A_ROW_PREPARED = 300
_BYTES_A_ROW_AT_WORK = 100


class Need(NamedTuple):
    """In bytes."""

    once: int
    each_process: int

    @classmethod
    def of(cls, rows: int, *, shared: bool) -> "Need":
        """For a study of so many rows, which is prepared once if it is `shared`."""
        prepared = rows * _BYTES_A_ROW_PREPARED
        at_work = _BYTES_A_PROCESS + rows * _BYTES_A_ROW_AT_WORK
        return cls(prepared, at_work) if shared else cls(0, prepared + at_work)


class Room(NamedTuple):
    processes: int
    reason: str  # what sets the number
    is_set_by_memory: bool = False


def room(need: Need | None = None) -> Room:
    """The tightest limit. Without a `need`, it is for small studies."""
    once, each_process = need or Need(0, _BYTES_A_PROCESS)
    in_memory = [
        Room(max(1, (size - once) // each_process), f"as many as fit in {size >> 20:,} MB, {source}", True)
        for size, source in _memory_limits()
    ]
    return min([_cores(), *_core_limits(), *in_memory], key=lambda limit: limit.processes)


def give_back_memory() -> None:
    """After a plan has been dropped. Plans hold cycles, and the GNU C library keeps what is freed unless it is told."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _cores() -> Room:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Room(cores, "one for each core")


def _slurm(name: str) -> int:
    given = os.environ.get(f"SLURM_{name}", "")
    return int(given) if given.isdecimal() else 0


def _core_limits() -> Iterator[Room]:
    """Cgroups 1 and 2 name their files differently. A file that is missing, or says "max" or -1, sets no limit."""
    if cores := _slurm("CPUS_PER_TASK"):
        yield Room(cores, "as SLURM_CPUS_PER_TASK says")
    for folder in _cgroup_folders():
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    yield Room(math.ceil(quota / period), "as the cgroup's CPU quota allows")


def _memory_limits() -> Iterator[tuple[int, str]]:
    """Each in bytes, with its source."""
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("CPUS_PER_TASK") * _slurm("MEM_PER_CPU"):
        yield megabytes << 20, "the SLURM job's memory"
    for folder in _cgroup_folders():
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((folder / name).read_text()), "the cgroup's limit"
    try:
        if available := re.search(r"MemAvailable:\s*(\d+) kB", MEMORY.read_text()):
            yield int(available[1]) << 10, "the memory that is free"
    except OSError:
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine's memory"


def _cgroup_folders() -> Iterator[Path]:
    """This process's groups, and those above them, whose limits hold too."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            inner = Path(group.lstrip("/"))
            yield from (HIERARCHY / controllers / level for level in (inner, *inner.parents))
