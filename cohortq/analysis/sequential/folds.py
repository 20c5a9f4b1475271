"""Cross-fitting: each fold of people gets its predictions from models that were fitted without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cohortq.analysis.sequential.options import MOST_FOLDS
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.design import fixed_for_each_person
from cohortq.data.strata import ranks
from cohortq.errors import InputError, counted, located
from cohortq.models.learners import INNER_FOLDS, Learned, Learner, Task, learn


@dataclass(frozen=True)
class Training:
    """The people that models are fitted on. Arrays are by person."""

    counts: Floats | None  # None is everybody, once
    weight: Floats  # the counts, times any sampling weight
    drawn: Flags  # who needs predictions
    stream: Stream
    inner_fold: Ints | None = None  # for comparing learners

    def learn(
        self,
        learners: Sequence[Learner],
        x: Floats,
        y: Floats,
        person: Ints,
        name: str,
        *,
        bounded: bool,
        rows: Flags | None = None,
        with_error: bool = False,
    ) -> Learned:
        """On some `rows`, or on all. `name` gives the learners a random stream of their own."""
        assert self.inner_fold is not None
        seed = self.stream._replace(name=f"{self.stream.name} {name}").key() % 2**31
        weight = self.weight[person] if rows is None else self.weight[person] * rows
        return learn(
            learners, Task(x, y, weight, bounded, seed), self.inner_fold[person], with_error=with_error
        )


class Folds:
    """A cluster stays in one fold, and so do the copies of a person in a resample."""

    def __init__(self, folds: int | str, cohort: Cohort, rows: Ints) -> None:
        person = cohort.person[rows]
        self._unit = np.zeros(cohort.people, np.int64)
        self._unit[person] = ranks(cohort.units(rows).astype(float))
        self._units = int(self._unit.max()) + 1
        self._given: Ints | None = None
        with located("folds"):
            if isinstance(folds, str):
                cohort.scope.labels(folds)
                self._given = np.zeros(cohort.people, np.int64)
                self._given[person] = ranks(fixed_for_each_person(cohort, folds, rows))
                if len(np.unique([self._unit[person], self._given[person]], axis=1)[0]) > self._units:
                    raise InputError(f"'{folds}' differs within a cluster. Give each cluster one fold.")
            self.count = folds if isinstance(folds, int) else int(np.max(self._given)) + 1  # type: ignore[arg-type]
            if not 2 <= self.count <= min(MOST_FOLDS, self._units):
                raise InputError(
                    f"this makes {counted(self.count, 'fold')}. Make 2 to {min(MOST_FOLDS, self._units)}."
                )

    def _at_random(self, stream: Stream, name: str, count: int) -> Ints:
        order = stream._replace(name=f"{stream.name} {name}").generator().permutation(self._units)
        return (order % count)[self._unit]

    def of_people(self, stream: Stream) -> Ints:
        return self._at_random(stream, "folds", self.count) if self._given is None else self._given

    def without(self, fold: int, everybody: Training) -> Training:
        others = self.of_people(everybody.stream) != fold
        stream = everybody.stream._replace(name=f"{everybody.stream.name} fold {fold}")
        counts = others * (1.0 if everybody.counts is None else everybody.counts)
        inner_fold = self._at_random(stream, "inner folds", INNER_FOLDS)
        return Training(counts, everybody.weight * others, everybody.drawn, stream, inner_fold)
