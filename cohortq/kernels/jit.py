"""The `kernel` decorator and its disk cache.

No kernel uses fastmath. With it the order of a sum would be the optimiser's choice, and code loaded from the
cache could differ in its last bits from code just compiled. `vector` has the fast sums instead.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from cohortq.version import source_hash

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def cache_folder() -> Path | None:
    """A writable folder keyed by all the kernels' source: numba alone misses a change in a callee's file."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "cohortq")
    home = Path(os.environ.get("COHORTQ_HOME") or ".cohortq", "cache")
    key = f"{source_hash(Path(__file__).parent)[:16]}-numba{numba.__version__}"
    for folder in (root / key, home / key):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder.resolve()
    return None


def _save_in_turn(save: Callable[..., None], folder: Path) -> Callable[..., None]:
    """numba numbers its cache files without a lock, so two processes could file two signatures as one."""

    def locked(*arguments: Any) -> None:
        with suppress(OSError), open(folder / "lock", "w") as lock:  # a full disk only costs a recompilation
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
            save(*arguments)

    return locked


def kernel(function: Function, *, allocates: bool = True) -> Function:
    """Compile on first use. The GIL is released, so that a worker renews its lease while it computes."""
    folder = cache_folder()
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")
    try:
        compiled = numba.njit(cache=folder is not None, nogil=True, error_model="numpy", _nrt=allocates)(
            function
        )
    finally:
        numba.config.CACHE_DIR = theirs
    if folder is not None and hasattr(compiled, "_cache"):
        compiled._cache.save_overload = _save_in_turn(compiled._cache.save_overload, folder)
    return cast(Function, compiled)


def lean(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references: a slice of an array is then free."""
    return kernel(function, allocates=False)


def inlined(function: Function) -> Function:
    """A scalar helper that LLVM must inline, or the loop that calls it would not be vectorised."""
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))


def stand_in(placeholder: Callable[..., Any], choose: Callable[..., Any]) -> None:
    """In compiled code, a call of `placeholder` runs what `choose` gives for the types of its arguments."""
    overload(placeholder, strict=False, jit_options={"_nrt": False})(choose)


def uncompiled(compiled: Function) -> Function:
    """The Python function that a kernel was made of."""
    return cast(Function, getattr(compiled, "py_func", compiled))
