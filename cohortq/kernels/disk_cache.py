"""Where compiled kernels are kept, and in what form."""

import hashlib
import logging
import os
import pickle
import secrets
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

from cohortq.version import source_hash

_DIGEST_BYTES = 32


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


@cache
def _text_hash(source_file: str) -> str:
    return hashlib.sha256(Path(source_file).read_bytes()).hexdigest()


class KernelFiles:
    """Takes the place of numba's index, which needs a lock, and which breaks every run once it is damaged.

    Each signature has a file of its own, with a checksum. One that is missing or damaged is compiled again.
    """

    def __init__(self, folder: Path, name: str, source_file: str) -> None:
        self._folder = folder
        self._name = name
        self._source = _text_hash(source_file)

    def _path(self, key: Any) -> Path:
        mark = hashlib.sha256(repr((key, self._source)).encode()).hexdigest()[:24]
        return self._folder / f"{self._name}-{mark}.kernel"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            logging.getLogger("cohortq.compiling").info("compiling %s", self._name)
            return None
        checksum = content[:_DIGEST_BYTES]
        pickled = content[_DIGEST_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        stored_key, compiled = pickle.loads(pickled)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        pickled = dumps((key, compiled))
        draft = self._folder / f"draft-{secrets.token_hex(8)}"
        with suppress(OSError):  # a full disk only costs a compilation
            try:
                draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)
