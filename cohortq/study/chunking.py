"""How replicates are cut into chunks. No result depends on it."""

import math

_CHUNK_SECONDS = 1.0
_LEAST_CHUNKS = 16  # so that a small study still shows progress and uses several workers
_MOST_CHUNKS = 20_000


def chunk_size(seconds_a_replicate: float, total: int) -> int:
    return max(
        1,
        min(
            math.ceil(_CHUNK_SECONDS / seconds_a_replicate),
            math.ceil(total / _LEAST_CHUNKS) if total else 10**9,
        ),
    )


def cut_into_chunks(have: int, want: int, size: int, scenarios: int) -> list[tuple[int, int]]:
    """The first replicate and the count of each further chunk of one scenario."""
    size = max(size, math.ceil((want - have) * scenarios / _MOST_CHUNKS))
    return [(first, min(size, want + 1 - first)) for first in range(have + 1, want + 1, size)]
