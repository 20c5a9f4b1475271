"""Writing a set of files that belong together."""

from collections.abc import Mapping
from pathlib import Path

from cohortq.errors import InputError


def write_folder(folder: Path, files: Mapping[str, bytes], source: str, mode: int = 0o777) -> None:
    """A file that differs from the one of `source` is never overwritten. `mode` is for a folder that is new."""
    try:
        for name, content in files.items():
            if (folder / name).exists() and (folder / name).read_bytes() != content:
                raise InputError(f"{folder / name} exists, and differs from {source}. Choose another folder.")
        folder.mkdir(mode, parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another folder.") from None
