"""A time scale, such as age or time since hire: its breaks, and when each row of follow-up crosses them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.periods import TIME
from cohortq.language.tree import Call, Expression, names

ValueAt = Callable[[Ints, Floats], Floats]  # a scale on some rows, each at some time
ROUNDING = 1e-9
_HALVINGS = 46


@dataclass(frozen=True)
class Scale:
    name: str
    tree: Expression  # of `t`, and of a row's parts
    breaks: Floats  # those of `cuts` and of the table together. Time is cut at each
    bands: Floats  # those that a model and `by` see: of `cuts`, if there are any

    @property
    def runs(self) -> bool:
        return TIME in names(self.tree)

    @property
    def is_straight(self) -> bool:
        """Whether it is a + b * t within each row, as far as its form shows."""
        return _is_straight(self.tree)

    def crossed(self, at_entry: Floats, at_exit: Floats) -> tuple[Ints, Ints]:
        """For each row, the first break that it reaches or leaves, and how many."""
        first = np.searchsorted(self.breaks, np.minimum(at_entry, at_exit), side="right")
        return first, np.searchsorted(self.breaks, np.maximum(at_entry, at_exit), side="right") - first

    def crossings(
        self, rows: Ints, entry: Floats, exit: Floats, at_entry: Floats, at_exit: Floats, value_at: ValueAt
    ) -> tuple[Ints, Floats]:
        """Each crossing's position in `rows`, and its time. The other arrays go with `rows`."""
        first, count = self.crossed(at_entry, at_exit)
        owner = np.repeat(np.arange(len(rows)), count)
        target = self.breaks[np.arange(len(owner)) - (count.cumsum() - count - first)[owner]]
        with np.errstate(divide="ignore", invalid="ignore"):
            pace = ((exit - entry) / (at_exit - at_entry))[owner]
        time = entry[owner] + (target - at_entry[owner]) * pace
        if self.is_straight or not len(owner):
            return owner, time

        def is_past(which: Ints, times: Floats) -> Flags:
            return (value_at(rows[owner[which]], times) >= target[which]) == (pace[which] > 0)

        return owner, _searched(time, entry[owner], exit[owner], is_past)


def band_of(value: Floats, breaks: Floats) -> Ints:
    """Closed on the left. A value that rounding left just short of a break has reached it."""
    return np.maximum(np.searchsorted(breaks, value + ROUNDING, side="right") - 1, 0)


def _searched(guess: Floats, low: Floats, high: Floats, is_past: Callable[[Ints, Floats], Flags]) -> Floats:
    """The first time at which each crossing is past: its guess if that is right, and otherwise by halving."""
    every = np.arange(len(guess))
    margin = 1e-11 * np.maximum(np.abs(guess), 1.0)
    wrong = np.flatnonzero(
        is_past(every, np.maximum(guess - margin, low)) | ~is_past(every, np.minimum(guess + margin, high))
    )
    low = low[wrong]
    high = high[wrong]
    for _ in range(_HALVINGS if len(wrong) else 0):
        middle = (low + high) / 2
        past = is_past(wrong, middle)
        low = np.where(past, low, middle)
        high = np.where(past, middle, high)
    guess[wrong] = high
    return guess


def _is_straight(tree: Expression) -> bool:
    if not isinstance(tree, Call) or TIME not in names(tree):
        return True
    fixed = [TIME not in names(argument) for argument in tree.arguments]
    keeps_it_so = {"+": True, "-": True, "minus": True, "*": any(fixed), "/": fixed[-1], "where": fixed[0]}
    return keeps_it_so.get(tree.function, False) and all(map(_is_straight, tree.arguments))
