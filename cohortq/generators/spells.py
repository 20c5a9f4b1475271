"""Generated periods as spells, for studying analyses of data that have an entry and an exit."""

from collections.abc import Collection, Mapping

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.errors import InputError

ENTRY = "entry"
EXIT = "exit"


def as_spells(
    periods: Mapping[str, Floats], time: str, outcomes: Collection[str], event_time: str | None
) -> dict[str, Floats]:
    """A person's successive periods in which nothing changes become one row. `event_time` gives an event's exit."""
    steady = [name for name in periods if name not in (time, event_time, *outcomes)]
    changes = np.zeros(len(periods[time]) - 1, dtype=bool)
    for name in steady:
        before = periods[name][:-1]
        after = periods[name][1:]
        changes |= (before != after) & ~(np.isnan(before) & np.isnan(after))
    first = np.flatnonzero(np.append(True, changes))
    last = np.flatnonzero(np.append(changes, True))
    exit = periods[time][last] + 1
    if event_time is not None:
        ended = sum((periods[name][last] for name in outcomes), np.zeros(len(last))) > 0
        exact = periods[event_time][last][ended]
        if not ((exit[ended] - 1 < exact) & (exact <= exit[ended])).all():
            raise InputError(
                f"simulation.event_time: '{event_time}' is outside the period of some events. Correct it."
            )
        exit[ended] = exact
    return {
        **{name: periods[name][first] for name in steady},
        ENTRY: periods[time][first],
        EXIT: exit,
        **{name: periods[name][last] for name in outcomes},
    }
