"""Whether one column is a function of another, as the checks for slips in a spec need to know."""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats


class Dependence(NamedTuple):
    """From each row to the next, with the rows in order of x."""

    steps: Floats  # of y
    tied: Flags  # x stays the same

    @classmethod
    def of(cls, y: Floats, *, on: Floats) -> "Dependence":
        order = on.argsort()
        return cls(np.diff(y[order]), np.diff(on[order]) == 0)

    @property
    def is_function(self) -> bool:
        """Whether y is the same for each x."""
        return not self.steps[self.tied].any()

    @property
    def turns(self) -> int:
        """How often y goes from rising to falling, or back."""
        return int(np.count_nonzero(np.diff(np.sign(self.steps[self.steps != 0]))))

    @property
    def is_monotone(self) -> bool:
        return self.is_function and not self.turns
