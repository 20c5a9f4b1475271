"""The `times` at which a method reports its curves, and doubts about the times of the data."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.errors import InputError, counted, shown

Times = Annotated[list[float], Field(min_length=1)]
_FEW_AT_RISK = 10
_FEW_PERIODS = 10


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


def thin_start(curve: str, hazard: Floats, at_risk: Floats, ends: Floats) -> list[Note]:
    """Under delayed entry, an event among the first few entrants lowers survival for all who enter later."""
    most_to_come = np.maximum.accumulate(at_risk[::-1])[::-1]
    thin = (hazard > 0) & (at_risk <= _FEW_AT_RISK) & (4 * at_risk <= most_to_come)
    if not thin.any():
        return []
    step = int(np.argmax(hazard * thin))
    return [
        warning(
            f"{curve} rests on very few people at its start: at {shown(ends[step])}, with only "
            f"{counted(at_risk[step], 'person')} at risk, it loses {hazard[step]:.0%} of its survival for good. "
            "Neither it nor its interval can be trusted. Begin follow-up later, once more have entered."
        )
    ]


def coarse_event_times(periods: Floats, mend: str) -> list[Note]:
    """A model of time itself takes each event to come as its period ends, which is the `periods`-th."""
    if not len(periods) or np.median(periods) > _FEW_PERIODS:
        return []
    return [
        warning(
            f"events are taken to come at the end of their period, and half come within {np.median(periods):.0f} "
            f"periods. That is too coarse for this model of time, and biases it. {mend}"
        )
    ]
