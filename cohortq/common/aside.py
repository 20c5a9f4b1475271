"""Moving a large array, which will only be read from now on, out of a process's own memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cohortq.common.arrays import Floats

_store: ContextVar[Callable[[Floats], Floats] | None] = ContextVar("store", default=None)


def set_aside(array: Floats) -> Floats:
    """The same values, in the file that a machine's workers will share, if one is being written."""
    store = _store.get()
    return array if store is None else store(array)


@contextmanager
def setting_aside(store: Callable[[Floats], Floats]) -> Iterator[None]:
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)
