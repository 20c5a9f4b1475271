"""The data, tallied in the same way as the natural course that they are compared with."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cohortq.analysis.contrasts import aalen_johansen, share, with_all_causes
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression
from cohortq.models.runs import Runs

Tallies = Mapping[Hashable, Floats]


class ObservedCourse:
    def __init__(
        self,
        cohort: Cohort,
        rows: Ints,
        owner: Ints,
        place: Ints,
        shape: tuple[int, int],
        exposed: Mapping[str, Flags],
    ) -> None:
        """`owner` says which weight is each row's, and `place` numbers its cell and period in `shape`. `exposed`
        has the rows at risk of each cause.
        """
        self._cohort = cohort
        self._rows = rows
        self._owner = owner
        self._place = place.astype(np.min_scalar_type(math.prod(shape)))
        self._shape = shape
        self._runs = {
            (name, cause): Runs(owner[chosen], place[chosen], shape[0] * shape[1])
            for cause, flags in exposed.items()
            for name, chosen in (("at risk", flags), ("events", flags & (cohort[cause][rows] == 1)))
        }

    def tallies(self, weight: Floats, described: Mapping[str, Expression]) -> dict[Hashable, Floats]:
        totals: dict[Hashable, Floats] = {key: runs.total(weight) for key, runs in self._runs.items()}
        for label, tree in described.items():
            values = self._cohort.take(evaluate(tree, self._cohort), self._rows)
            is_known = np.isfinite(values)
            known = slice(None) if is_known.all() else is_known
            values = values[known]
            row_weight = weight[self._owner[known]]
            place = self._place[known]
            places = math.prod(self._shape)
            totals["rows", label] = np.bincount(place, row_weight, places).astype(float)
            totals["sum", label] = np.bincount(place, row_weight * values, places).astype(float)
            totals["squares", label] = np.bincount(place, row_weight * values**2, places).astype(float)
        return {key: sums.reshape(self._shape) for key, sums in totals.items()}


def observed_risks(causes: Sequence[str], tallies: Tallies) -> dict[str, Floats]:
    """Aalen-Johansen. An outcome that is not among the causes censors."""
    hazards = np.array([share(tallies["events", cause], tallies["at risk", cause]) for cause in causes])
    spared = np.vstack([np.ones(hazards.shape[1]), np.cumprod(1 - hazards, axis=0)[:-1]])
    return with_all_causes(causes, aalen_johansen(hazards * spared))


def rough_error(risk: Floats, events: Floats) -> Floats:
    """The standard error of an observed risk if each step were a Poisson count. It errs on the large side."""
    return np.sqrt(np.cumsum(share(np.diff(risk, prepend=0.0) ** 2, events)))
