"""The data, tallied in the same way as the natural course that they are compared with."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cohortq.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.engine.survival import aalen_johansen, share, with_all_causes
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression

Tallies = Mapping[Hashable, Floats]


class ObservedCourse:
    def __init__(
        self, cohort: Cohort, rows: Ints, place: Ints, shape: tuple[int, int], exposed: Mapping[str, Flags]
    ) -> None:
        """`place` numbers each row's cell and period in `shape`. `exposed` has the rows at risk of each cause."""
        self._cohort, self._rows, self._place, self._shape = cohort, rows, place, shape
        self._exposed = {cause: np.flatnonzero(flags) for cause, flags in exposed.items()}
        self._events = {cause: own[cohort[cause][rows[own]] == 1] for cause, own in self._exposed.items()}

    def _sum(self, weight: Floats, positions: Ints) -> Floats:
        sums = np.bincount(self._place[positions], weight[positions], self._shape[0] * self._shape[1])
        return sums.astype(float).reshape(self._shape)

    def tallies(self, weight: Floats, described: Mapping[str, Expression]) -> dict[Hashable, Floats]:
        found: dict[Hashable, Floats] = {}
        for cause, exposed in self._exposed.items():
            found["at risk", cause], found["events", cause] = (
                self._sum(weight, exposed),
                self._sum(weight, self._events[cause]),
            )
        for label, tree in described.items():
            values = evaluate(tree, self._cohort)[self._rows]
            known = np.flatnonzero(np.isfinite(values))
            for name, power in (("rows", 0), ("sum", 1), ("squares", 2)):
                found[name, label] = self._sum(
                    weight * np.nan_to_num(values, posinf=0, neginf=0) ** power, known
                )
        return found


def observed_risks(causes: Sequence[str], tallies: Tallies) -> dict[str, Floats]:
    """Aalen-Johansen. An outcome that is not among the causes censors."""
    hazards = np.array([share(tallies["events", cause], tallies["at risk", cause]) for cause in causes])
    spared = np.vstack([np.ones(hazards.shape[1]), np.cumprod(1 - hazards, axis=0)[:-1]])
    return with_all_causes(causes, aalen_johansen(hazards * spared))


def rough_error(risk: Floats, events: Floats) -> Floats:
    """The standard error of an observed risk if each step were a Poisson count. It errs on the large side."""
    return np.sqrt(np.cumsum(share(np.diff(risk, prepend=0.0) ** 2, events)))
