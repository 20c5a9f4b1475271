"""The `kernel` decorator.

No kernel uses fastmath. With it the order of a sum would be the optimiser's choice, and code loaded from the
cache could differ in its last bits from code just compiled. `vector` has the fast sums instead.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.extending import overload

from cohortq.kernels.disk_cache import KernelFiles, cache_folder
from cohortq.kernels.linking import link_by_name

Function = TypeVar("Function", bound=Callable[..., Any])
# No kernel is passed to C, and the entry that would allow it takes time to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function, *, allocates: bool = True) -> Function:
    """Compile on first use. The GIL is released, so that a worker renews its lease while it computes."""
    folder = cache_folder()
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")
    try:
        compiled: Any = numba.njit(cache=folder is not None, nogil=True, _nrt=allocates, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = theirs
    if compiled is function:  # NUMBA_DISABLE_JIT is set
        return function
    link_by_name(compiled)
    compiled.compile = _seldom_collecting()(compiled.compile)
    if folder is not None:
        name = compiled._cache._impl.filename_base  # the module, the function, its line and the Python
        compiled._cache._cache_file = KernelFiles(folder, name, function.__code__.co_filename)
    return cast(Function, compiled)


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """numba makes millions of objects, and looking for garbage among them would take a tenth of its time."""
    with global_compiler_lock:
        usual = gc.get_threshold()
        gc.set_threshold(usual[0] and max(usual[0], 100_000))
        try:
            yield
        finally:
            gc.set_threshold(*usual)


def lean(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references: a slice of an array is then free."""
    return kernel(function, allocates=False)


def inlined(function: Function) -> Function:
    """A scalar helper that LLVM must inline, or the loop that calls it would not be vectorised."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


def stand_in(placeholder: Callable[..., Any], choose: Callable[..., Any]) -> None:
    """In compiled code, a call of `placeholder` runs what `choose` gives for the types of its arguments."""
    overload(placeholder, strict=False, jit_options={"_nrt": False, "no_cfunc_wrapper": True})(choose)


def uncompiled(compiled: Function) -> Function:
    """The Python function that a kernel was made of."""
    return cast(Function, getattr(compiled, "py_func", compiled))


def kernel_name(item: object) -> str | None:
    """Within its module. None for what is no kernel."""
    return uncompiled(cast(Any, item)).__qualname__ if isinstance(item, Dispatcher) else None
