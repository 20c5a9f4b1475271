"""One replicate of a stored study, in the calling process."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cohortq.errors import InputError, suggest
from cohortq.readers.table import Table
from cohortq.results.frames import replicate_frame
from cohortq.spec.schema import Spec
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
        cohort = plan.cohort
        id = plan.spec.data.id
        people = np.repeat(np.arange(cohort.people), plan.counts(self._replicate).astype(np.int64))
        lengths = np.diff(cohort.starts)[people]
        person = np.repeat(np.arange(len(people)), lengths)
        rows = np.arange(len(person)) + (cohort.starts[people] - lengths.cumsum() + lengths)[person]
        frame = cohort.frame(
            [name for name in cohort.scope.columns if name not in cohort.layout.definitions], rows
        )
        return frame if id is None else frame.assign(**{f"original_{id}": frame[id], id: person + 1})
