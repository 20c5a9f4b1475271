"""Carrying each pseudo-person's survival probability through the loop."""

from collections.abc import Sequence
from typing import NamedTuple

from cohortq.engine.builder import Builder, Memory, Value
from cohortq.kernels.machine import Op


class Survival(NamedTuple):
    before: Value  # at the start of the period; 0 once the pseudo-person is no longer followed
    events: list[Value]  # that, times the probability of each cause
    after: Value


def carry(
    builder: Builder, following: Value | None, hazards: Sequence[Value], weight: Value | None = None
) -> Survival:
    """Each hazard is that among those whom the earlier causes spare. A pseudo-person starts with 1, or `weight`."""
    memory = Memory()
    present = builder.apply(Op.PRESENT)
    before = left = builder.recall(
        memory, 1, [present if weight is None else builder.apply(Op.WEIGH, present, weight)]
    )
    if following is not None:
        before = left = builder.apply(Op.WEIGH, before, builder.apply(Op.UNEQUAL, following, builder.zero))
    events = []
    for hazard in hazards:
        events.append(builder.apply(Op.WEIGH, left, hazard))
        left = builder.apply(Op.SUBTRACT, left, events[-1])
    memory.now = left
    return Survival(before, events, left)
