"""One replicate of a stored study, in the calling process."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cohortq.common.arrays import Ints
from cohortq.data.cohort import Cohort
from cohortq.data.periods import TIME
from cohortq.data.split import Pieces
from cohortq.data.strata import crossed
from cohortq.errors import InputError, suggest
from cohortq.readers.table import Table
from cohortq.results.frames import replicate_frame
from cohortq.spec.schema import Data, Spec
from cohortq.study.plans import compile_plan
from cohortq.study.plans.cohort import CohortPlan
from cohortq.study.plans.simulation import SimulationPlan


class Replay:
    def __init__(self, spec: Spec, table: Table | None, replicate: int, scenario: str | None) -> None:
        self._plan = compile_plan(spec, table)
        self._replicate = replicate
        self._scenario = self._plan.scenarios[0] if scenario is None else scenario
        if self._scenario not in self._plan.scenarios:
            raise InputError(
                f"there is no scenario '{scenario}'. {suggest(self._scenario, filter(None, self._plan.scenarios))}"
            )
        if not 1 <= replicate <= spec.replicates:
            raise InputError(
                f"there is no replicate {replicate}. The study has {spec.replicates:,}, numbered from 1."
            )

    def results(self, on_traceback: Callable[[str], None]) -> pd.DataFrame:
        return replicate_frame([self._plan.run(self._scenario, self._replicate, 1, trace=on_traceback)], {})

    def data(self) -> pd.DataFrame:
        """A resample has each person as often as drawn, under new ids, so that it can be analysed as it is."""
        plan = self._plan
        if isinstance(plan, SimulationPlan):
            return plan.data(self._scenario, self._replicate)
        assert isinstance(plan, CohortPlan)
        counts = plan.counts(self._replicate).astype(np.int64)
        return pd.concat([_resample(copy, counts, plan.spec.data) for copy in plan.copies], ignore_index=True)


def _resample(cohort: Cohort, counts: Ints, data: Data) -> pd.DataFrame:
    columns = [name for name in cohort.scope.columns if name not in cohort.layout.definitions]
    if isinstance(cohort, Pieces):
        cohort = cohort.spells
        columns.remove(TIME)
    people = np.repeat(np.arange(cohort.people), counts)
    lengths = np.diff(cohort.starts)[people]
    person = np.repeat(np.arange(len(people)), lengths)
    rows = np.arange(len(person)) + (cohort.starts[people] - lengths.cumsum() + lengths)[person]
    frame = cohort.frame(columns, rows)
    renumbered = {data.id: person + 1}
    if data.cluster in columns and data.cluster != data.id:  # a cluster that is drawn twice is two clusters
        draw = np.arange(len(people)) - (counts.cumsum() - counts)[people]
        renumbered[data.cluster] = crossed(pd.factorize(frame[data.cluster])[0] + 1, draw[person]) + 1
    for name, numbers in renumbered.items():
        if name is not None:
            frame = frame.assign(**{f"original_{name}": frame[name], name: numbers})
    return frame
