"""Step 3 of the g-formula: who the pseudo-people are copies of, and what they bring to their entry."""

from collections.abc import Sequence

import numpy as np

from cohortq.analysis.subgroups import levels_of
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify
from cohortq.engine.program import Program, gather
from cohortq.engine.world import Observed
from cohortq.kernels.machine import PseudoPeople
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression


def inputs_of(program: Program, cohort: Cohort, rows: Ints) -> Floats:
    """The program's inputs for people who enter on these rows, from their observed history."""
    before = rows - np.searchsorted(cohort.person, cohort.person[rows])
    wanted: dict[Expression, list[tuple[int, int]]] = {}
    for k, key in enumerate(program.inputs):
        if isinstance(key, Observed):
            wanted.setdefault(key.tree, []).append((k, key.back))
    inputs = np.zeros((len(program.inputs), len(rows)))
    for tree, places in wanted.items():
        cohort.refuse_codes(tree, rows)
        values = evaluate(tree, cohort)
        for k, back in places:
            if back:
                cohort.require_consecutive("lag")
            inputs[k] = np.where(back <= before, values[np.maximum(rows - back, 0)], 0.0)
    return inputs


class Population:
    """People fall into cells, within which every model has one fit and every pseudo-person one weight."""

    def __init__(
        self, cohort: Cohort, rows: Ints, entry: Ints, columns: Sequence[str], allocate: str | None
    ) -> None:
        """`rows` are people's first rows at risk, in the periods `entry`. `columns` make the cells."""
        self._cohort = cohort
        self.rows = rows
        self.entry = entry
        self.cell = stratify(cohort, columns, rows)
        self.cell_rows = rows[np.unique(self.cell, return_index=True)[1]]
        self.cells = len(self.cell_rows)
        self._share = stratify(cohort, [allocate] if allocate else [], self.cell_rows)
        self._order = np.lexsort([entry, self.cell])

    def cell_of_each_person(self) -> Ints:
        """Over all of the cohort's people. It is -1 for those who have no pseudo-people."""
        cell = np.full(self._cohort.people, -1)
        cell[self._cohort.person[self.rows]] = self.cell
        return cell

    def subgroups(self, column: str) -> dict[str, Ints]:
        """The cells of each level."""
        return levels_of(self._cohort, column, self.cell_rows)

    def sizes(self) -> Floats:
        """Of each cell: its people, or the sum of their sampling weights."""
        weights = self._cohort.sampling_weights(self.rows) * self._cohort.mean_sampling_weight
        return np.bincount(self.cell, weights).astype(float)

    def pseudo_people(self, counts: Floats | None, samples: int) -> PseudoPeople:
        """Whole copies of the cohort or the resample, enough to give each allocated level its share of `samples`."""
        person = self._order
        if counts is not None:
            person = np.repeat(person, counts[self._cohort.person[self.rows[person]]].astype(np.int64))
        sizes = np.bincount(self._share[self.cell[person]], minlength=self._share.max() + 1)
        copies = np.ceil(samples / max(1, int(np.count_nonzero(sizes))) / np.maximum(sizes, 1)).astype(
            np.int64
        )
        return gather(
            person,
            self.cell,
            self.entry,
            np.column_stack([np.zeros(self.cells, np.int64), copies[self._share]]),
        )

    def sample(self, size: int, random: np.random.Generator) -> PseudoPeople:
        """One copy each of people drawn with replacement."""
        weights = self._cohort.sampling_weights_if_any(self.rows[self._order])
        if weights is None:
            drawn = random.integers(len(self._order), size=size)
        else:
            drawn = random.choice(len(self._order), size, p=weights / weights.sum())
        person = self._order[np.sort(drawn)]
        return gather(person, self.cell, self.entry, np.tile(np.array([0, 1]), (self.cells, 1)))
