"""The values that a variable has in the data, beyond which a strategy rests on the models' form alone."""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats
from cohortq.common.notes import Note, warning
from cohortq.errors import shown
from cohortq.language.tree import Call, Expression, Number


class Support(NamedTuple):
    low: float
    high: float
    two_valued: bool  # nothing lies between
    margin: float  # so little beyond an end is as good as within

    @classmethod
    def of(cls, values: Floats) -> "Support":
        known = values[~np.isnan(values)]
        low = float(known.min(initial=np.inf))
        high = float(known.max(initial=-np.inf))
        two_valued = not ((known > low) & (known < high)).any()
        return cls(low, high, two_valued, 0.0 if two_valued else 0.02 * float(known.std()))

    def lacks(self, values: Floats) -> Flags:
        if self.two_valued:
            return (values != self.low) & (values != self.high) & ~np.isnan(values)
        return (values < self.low - self.margin) | (values > self.high + self.margin)

    def lacking(self, x: Expression) -> Expression:
        """`lacks`, as an expression for the Monte Carlo loop."""
        low = Number(self.low - self.margin)
        high = Number(self.high + self.margin)
        if self.two_valued:
            return Call("and", (Call("!=", (x, low)), Call("!=", (x, high))))
        return Call("or", (Call("<", (x, low)), Call(">", (x, high))))

    def __str__(self) -> str:
        if self.low == self.high:
            return f"always {self.low + 0:.6g}"
        return (
            f"{shown(self.low)} or {shown(self.high)}"
            if self.two_valued
            else f"{self.low:.6g} to {self.high:.6g}"
        )

    def warning(self, strategy: str, variable: str, share: float) -> Note:
        return warning(
            f"strategy '{strategy}' sets '{variable}' outside the range of the data ({self}), for "
            f"{100 * share:.3g}% of the person-time. The data say nothing of such values. Check the rule, and "
            "its units."
        )


def changes_nobody(strategy: str) -> Note:
    return warning(f"strategy '{strategy}' changes nobody. Check its rule, and its units.")
