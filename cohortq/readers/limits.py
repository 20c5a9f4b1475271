"""How large a file may be, and unpacking one without passing that."""

import io
from typing import IO

from cohortq.errors import InputError

MOST_BYTES = 50 * 10**9
MOST_CELLS = 4 * 10**9
MOST_COLUMNS = 100_000
_MOST_EXPANSION = 200  # times, for what unpacks to more than:
_ALWAYS_UNPACKED = 250 * 10**6
_PIECE = 1 << 24


def check_size(rows: int, columns: int, most_cells: int = MOST_CELLS) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"it has {columns:,} columns, and {MOST_COLUMNS:,} is the most. Keep those that you need."
        )
    if rows * columns > most_cells:
        raise InputError(
            f"it has {rows:,} rows of {columns:,} columns, and {most_cells:,} cells is the most. "
            "Keep those that you need."
        )


def check_bytes(unpacked: int, packed: int) -> None:
    if unpacked > MOST_BYTES:
        raise InputError(
            f"it holds more than {MOST_BYTES // 10**9} GB, which is the most. Keep what you need."
        )
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_EXPANSION * packed):
        raise InputError(
            f"it unpacks to more than {_MOST_EXPANSION} times its size, which is the most. If it really is your data, "
            "unpack it yourself, or save it as CSV."
        )


def unpacked(stream: IO[bytes] | io.BufferedIOBase, packed: io.BytesIO) -> bytes:
    """All of a stream that reads from `packed`. It stops as soon as it has given too much for what it has read."""
    start = packed.tell()
    out = io.BytesIO()
    while piece := stream.read(_PIECE):
        check_bytes(out.tell() + len(piece), packed.tell() - start)
        out.write(piece)
    return out.getvalue()
