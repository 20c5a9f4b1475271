"""A prepared study in a file, whose arrays processes map instead of holding a copy each.

The file never has a name. So nobody else can open it, and the system removes it once the last process has let go of it
or has been killed.
"""

import io
import mmap
import os
import pickle
import tempfile
import weakref
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from cohortq.kernels.jit import kernel_name

_CACHE_LINE = 64
_POSITION_BYTES = 8  # the file ends with the position of its pickle
_THE_FILE = "file"


class PlanFile:
    """Arrays are added one after another, and last the pickle of all else."""

    def __init__(self) -> None:
        import resource  # which Windows lacks

        # Python keeps a descriptor for each array that is set aside, and imputed copies can have hundreds.
        with suppress(OSError, ValueError):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self._file = tempfile.TemporaryFile(prefix="cohortq-")  # noqa: SIM115
        # By id. Each array is kept here, so that no other gets its id.
        self._positions: dict[int, tuple[NDArray[Any], int]] = {}

    def close(self) -> None:
        self._positions.clear()
        with suppress(OSError):  # what it still had to write no longer matters
            self._file.close()

    def set_aside(self, array: NDArray[Any]) -> NDArray[Any]:
        """The same values, which take no memory until they are read. On a full disk it is the array itself."""
        try:
            position = self._append(np.ascontiguousarray(array))
            mapping = _mapped(self._file.fileno())
        except (OSError, ValueError):  # an empty file cannot be mapped
            return array
        mapped: NDArray[Any] = np.ndarray(array.shape, array.dtype, mapping, position)
        self._positions[id(mapped)] = mapped, position
        return mapped

    def position_of(self, owner: NDArray[Any]) -> int:
        if id(owner) not in self._positions:
            self._positions[id(owner)] = owner, self._append(owner)
        return self._positions[id(owner)][1]

    def _append(self, array: NDArray[Any]) -> int:
        """It keeps its place within a cache line, so that no loop over it can take another course."""
        end = self._file.seek(0, os.SEEK_END)
        self._file.write(bytes((array.ctypes.data - end) % _CACHE_LINE))
        position = self._file.tell()
        self._file.write(array.ravel(order="K").view(np.uint8).data)
        self._file.flush()
        return position

    def finish(self, plan: object) -> int:
        """Gives a descriptor for `load`, which the caller must close."""
        pickled = io.BytesIO()
        _Pickler(pickled, self).dump(plan)
        position = self._file.seek(0, os.SEEK_END)
        self._file.write(pickled.getvalue() + position.to_bytes(_POSITION_BYTES))
        self._file.flush()
        return os.dup(self._file.fileno())


def load(descriptor: int) -> Any:
    mapping = _mapped(descriptor)
    position = int.from_bytes(mapping[-_POSITION_BYTES:])
    return _Unpickler(io.BytesIO(mapping[position:]), mapping).load()


def _mapped(descriptor: int) -> mmap.mmap:
    """A page that a process writes to becomes its own: the file, and so every other process, is safe from it.

    Arrays that were marked read-only would have every kernel compiled a second time.
    """
    return mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO, file: PlanFile) -> None:
        super().__init__(stream)
        self._plan_file = file

    def persistent_id(self, item: object) -> str | None:
        return _THE_FILE if item is self._plan_file else None

    def reducer_override(self, item: Any) -> Any:
        if type(item) is weakref.ProxyType:
            return weakref.proxy, (item.__repr__.__self__,)  # type: ignore[attr-defined]
        if name := kernel_name(item):  # or it would be compiled anew
            return name
        if type(item) is np.ndarray and item.size and not item.dtype.hasobject:
            return self._as_a_view(item)
        return super().reducer_override(item)

    def _as_a_view(self, array: NDArray[Any]) -> Any:
        """Arrays that share their memory now will share it in the file."""
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if not (owner.flags.c_contiguous or owner.flags.f_contiguous):
            return NotImplemented
        position = self._plan_file.position_of(owner) + array.ctypes.data - byte_bounds(owner)[0]
        layout = (array.shape, array.dtype, self._plan_file, position, array.strides)
        return _view, (layout, array.flags.writeable)


def _view(layout: tuple[Any, ...], is_writeable: bool) -> NDArray[Any]:
    array: NDArray[Any] = np.ndarray(*layout)
    array.flags.writeable = is_writeable
    return array


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, mapping: mmap.mmap) -> None:
        super().__init__(stream)
        self._mapping = mapping

    def persistent_load(self, name: str) -> mmap.mmap:
        return self._mapping
