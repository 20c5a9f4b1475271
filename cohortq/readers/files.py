"""Reading a data file, with the reader that its name or its first bytes call for."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cohortq.common.encoding import decode, read_bytes
from cohortq.common.notes import Note
from cohortq.errors import InputError, located
from cohortq.readers.delimited import read_delimited, read_large_delimited
from cohortq.readers.frames import read_parquet
from cohortq.readers.large_text import large_text
from cohortq.readers.limits import check_bytes, unpacked
from cohortq.readers.r_frames import read_r
from cohortq.readers.raw import RawTable, chosen_sheet
from cohortq.readers.spreadsheet import read_spreadsheet
from cohortq.readers.statistical import read_statistical
from cohortq.spec.schema import Source

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PACKED = (".gz", ".bz2", ".xz")
_OF_R = (".rds", ".rdata", ".rda")
_READERS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), read_spreadsheet),
    **dict.fromkeys((".dta", ".sas7bdat", ".xpt", ".sav", ".zsav"), read_statistical),
    **dict.fromkeys(_OF_R, read_r),
}


def read_file(path: Path, options: Source, notes: list[Note]) -> RawTable:
    """Whatever had to be assumed, or was left out, is added to `notes`."""
    with located(str(path)):
        if path.is_file():
            check_bytes(path.stat().st_size, path.stat().st_size)
        kind = path.suffix.lower()
        may_be_plain = kind not in (*_PACKED, ".zip", *_READERS) and _is_utf8(options.encoding)
        if may_be_plain and (text := large_text(path)) and (raw := read_large_delimited(text, notes)):
            return raw
        content = read_bytes(path)
        try:
            if kind in _PACKED or content.startswith(b"\x1f\x8b"):
                content = _decompressed(content)
                kind = Path(path.stem).suffix.lower() if kind in _PACKED else kind
            if kind == ".zip":
                kind, content = _unzipped(content, options)
            if kind in _OF_R:
                content = _decompressed(content)
            if content.startswith(b"PAR1"):
                return read_parquet(content)
            if kind in _READERS:
                return _READERS[kind](content, kind, options, notes)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library has errors of its own
            raise InputError(
                f"the file cannot be read as {kind or 'data'} ({error}). If its own program opens it, save it again "
                "there, or as CSV. If not, it is damaged or cut short."
            ) from None
        decoded = decode(content, options.encoding, notes)
        del content  # it may be gigabytes
        return read_delimited(decoded, notes)


def _is_utf8(encoding: str | None) -> bool:
    return encoding is None or encoding.lower() in ("utf-8", "utf8")


def _decompressed(content: bytes) -> bytes:
    for mark, opener in _OPENERS.items():
        if content.startswith(mark):
            with opener(packed := io.BytesIO(content)) as stream:
                return unpacked(stream, packed)
    return content


def _unzipped(content: bytes, options: Source) -> tuple[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        member = archive.getinfo(chosen_sheet(names, options.sheet, "files"))
        check_bytes(member.file_size, member.compress_size)
        return Path(member.filename).suffix.lower(), archive.read(member)
