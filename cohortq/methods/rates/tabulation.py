"""What an estimator keeps of each block of pieces. If all blocks fit in memory they are kept, and else made anew."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

MOST_BYTES = 200 << 20
Block = TypeVar("Block", bound=tuple[object, ...])


class Blocks(Generic[Block]):
    """It can be gone through any number of times."""

    def __init__(self, make: Callable[[], Iterable[Block]]) -> None:
        self._make = make
        self._kept: list[Block] | None = None
        self._too_large = False

    def __iter__(self) -> Iterator[Block]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Block] = []
        size = 0
        for block in self._make():
            size += sum(part.nbytes for part in block if isinstance(part, np.ndarray))
            self._too_large |= size > MOST_BYTES
            kept = [] if self._too_large else [*kept, block]
            yield block
        self._kept = None if self._too_large else kept
