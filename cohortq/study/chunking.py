"""How replicates are cut into chunks. No result depends on it."""

import math

_SHORTEST_SECONDS = 1.0
_LONGEST_SECONDS = 5.0  # a thousand workers then ask the database for 200 chunks a second
_USUAL_CHUNKS = 1000  # a study has longer chunks before it has more
_LEAST_CHUNKS = 16  # so that a small study still shows progress and uses several workers
_MOST_CHUNKS = 20_000


def chunk_size(seconds_a_replicate: float, total: int) -> int:
    seconds = min(max(total * seconds_a_replicate / _USUAL_CHUNKS, _SHORTEST_SECONDS), _LONGEST_SECONDS)
    size = math.ceil(seconds / seconds_a_replicate)
    return max(1, min(size, math.ceil(total / _LEAST_CHUNKS)) if total else size)


def cut_into_chunks(have: int, want: int, size: int, scenarios: int) -> list[tuple[int, int]]:
    """The first replicate and the count of each further chunk of one scenario."""
    size = max(size, math.ceil((want - have) * scenarios / _MOST_CHUNKS))
    return [(first, min(size, want + 1 - first)) for first in range(have + 1, want + 1, size)]
