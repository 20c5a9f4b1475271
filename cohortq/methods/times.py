"""The `times` at which a method reports its curves."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cohortq.arrays import Ints
from cohortq.errors import InputError, shown

Times = Annotated[list[float], Field(min_length=1)]


def reported_periods(times: list[float] | None, start: float, periods: int) -> Ints:
    """The periods, counted from the one that begins at `start`, whose ends are `times`."""
    if times is None:
        return np.arange(periods)
    chosen = np.unique(times) - 1 - start
    if len(bad := chosen[(chosen < 0) | (chosen >= periods) | (chosen % 1 != 0)]):
        raise InputError(
            f"times: {shown(bad[0] + start + 1)} is not the end of a period. "
            f"Choose whole numbers from {shown(start + 1)} to {shown(start + periods)}."
        )
    return chosen.astype(np.int64)
