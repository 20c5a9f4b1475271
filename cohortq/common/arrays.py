"""Names for array types."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

Item = TypeVar("Item", bound=np.generic)


def subset(values: NDArray[Item], positions: Ints) -> NDArray[Item]:
    """The values at increasing positions. Where that is all of them, it is no copy."""
    return values if len(positions) == len(values) else values[positions]
