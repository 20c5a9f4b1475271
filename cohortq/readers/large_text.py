"""A large text file that needs no decoding. Its rows can be parsed from the disk, so it is never held whole."""

import codecs
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

LARGE_BYTES = 16 << 20  # and so much of its start is kept, to find the column names in
_PIECE_BYTES = 1 << 16


@dataclass(frozen=True)
class LargeText:
    path: Path
    start: str  # its first piece, which ends with a line
    bytes_of_start: int
    has_quotes: bool
    ends_with_quote: bool

    def opened_at(self, rest_of_start: str) -> pa.NativeFile:
        """From where only that much of `start` is left."""
        file = pa.OSFile(bytes(self.path))
        file.seek(self.bytes_of_start - len(rest_of_start.encode()))
        return file


def large_text(path: Path) -> LargeText | None:
    """None for any other file, and for one that cannot be read: reading it whole then says why."""
    with suppress(OSError, ValueError):
        if path.is_file() and path.stat().st_size > LARGE_BYTES:
            return _surveyed(path)
    return None


def _surveyed(path: Path) -> LargeText | None:
    first = b""
    has_quotes = False
    ends_with_quote = False
    for piece in _pieces(path):
        if not _is_plain(piece):
            return None
        first = first or piece
        has_quotes = has_quotes or b'"' in piece
        if not piece.isspace():
            ends_with_quote = piece.rstrip().endswith(b'"')
    start = first.removeprefix(codecs.BOM_UTF8).decode()
    return LargeText(path, start, len(first), has_quotes, ends_with_quote)


def _pieces(path: Path) -> Iterator[bytes]:
    """Each ends with a line, so that no letter is cut in two."""
    with path.open("rb") as file:
        yield file.read(LARGE_BYTES) + file.readline()
        while piece := file.read(_PIECE_BYTES):
            yield piece + file.readline()


def _is_plain(piece: bytes) -> bool:
    """Whether `decode` would leave it as it is. Raises ValueError if it is not UTF-8."""
    if b"\0" in piece or b"\x1a" in piece:
        return False
    return piece.isascii() or unicodedata.is_normalized("NFC", piece.decode())
