"""A spec with its data, checked and ready to run or to store."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cohortq.chunking import chunk_size, cut_into_chunks
from cohortq.data.build import build_cohort
from cohortq.data.loading import load_table
from cohortq.data.table import Table
from cohortq.errors import CohortqWarning, InputError, located, suggest
from cohortq.notes import Note, for_reading
from cohortq.plans import compile_plan
from cohortq.plans.base import Plan
from cohortq.plans.cohort import CohortPlan
from cohortq.plans.simulation import SimulationPlan
from cohortq.plugins import find_generator
from cohortq.results import QUANTITIES
from cohortq.spec.identity import fingerprint
from cohortq.spec.loading import Loaded, SpecSource, load_spec
from cohortq.spec.schema import Spec
from cohortq.stopping import first_round


@dataclass(frozen=True)
class Study:
    spec: Spec
    table: Table | None
    plan: Plan
    seconds_a_replicate: float  # a guess
    notes: list[Note]  # on how its files were read

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.spec, None if self.table is None else self.table.content_hash)

    @property
    def chunk_size(self) -> int:
        return chunk_size(self.seconds_a_replicate, self.spec.replicates * len(self.plan.scenarios))

    def describe(self) -> str:
        lines = [f"Study '{self.spec.name}' is ready to run.", *self.plan.describe()]
        return "\n".join(
            [*lines, *(note.labelled for note in for_reading([*self.notes, *self.plan.doubts()]))]
        )

    def chunks(self, size: int | None = None) -> list[tuple[int, int]]:
        """The first replicate and the count of each chunk that a scenario begins with."""
        return cut_into_chunks(0, first_round(self.spec), size or self.chunk_size, len(self.plan.scenarios))


def prepare_study(
    source: SpecSource, overrides: Mapping[str, Any] | None = None, data: pd.DataFrame | None = None
) -> Study:
    loaded = load_spec(source, overrides)
    study = planned(loaded.origin, *load_data(loaded, data))
    if data is not None and isinstance(study.plan, CohortPlan):
        _warn_of_categoricals(data, study.plan.cohort.scope.used)
    return study


def load_data(loaded: Loaded, data: pd.DataFrame | None) -> tuple[Spec, Table | None, list[Note]]:
    spec, notes = loaded.spec, list(loaded.notes)
    with located(loaded.origin):
        if spec.simulation is not None and data is None and spec.data.path is None:
            return spec, None, notes
        if spec.simulation is not None and not find_generator(spec.simulation.generator).needs_data:
            raise InputError(
                "with [simulation], the generator supplies the data. Remove data.path, or pass no data."
            )
        return *load_table(spec, loaded.folder, data, notes), notes


def planned(origin: str, spec: Spec, table: Table | None, notes: list[Note]) -> Study:
    with located(origin):
        if spec.stop is not None and spec.stop.quantity not in QUANTITIES:
            raise InputError(
                f"stop.quantity: there is no such quantity. {suggest(spec.stop.quantity, QUANTITIES)}"
            )
        plan = compile_plan(spec, table)
        return Study(spec, table, plan, plan.check(), notes)


def _warn_of_categoricals(data: pd.DataFrame, used: set[str]) -> None:
    """Only a column's values are stored, so that a file and a DataFrame are the same study."""
    for name, kind in data.dtypes.items():
        if name in used and isinstance(kind, pd.CategoricalDtype):
            levels = list(kind.categories)
            if (len(levels) > 2 and not isinstance(levels[0], str)) or levels[0] != min(levels, key=str):
                message = f"the Categorical type of '{name}' is ignored. Write C({name}, ref={levels[0]!r})."
                warnings.warn(message, CohortqWarning, stacklevel=4)


def stored_data(source: SpecSource, overrides: Mapping[str, Any] | None) -> tuple[pd.DataFrame, list[Note]]:
    """A cohort as the analyses see it: in order, built into periods if it has jobs, with its derived columns."""
    loaded = load_spec(source, overrides)
    spec, table, notes = load_data(loaded, None)
    with located(loaded.origin):
        if table is None:
            raise InputError("there is no cohort here. For a simulation's data, use `cohortq generate`.")
        cohort = build_cohort(table, spec.data)
        return cohort.frame(list(cohort.scope.columns), np.arange(cohort.size)), notes


def generated_data(
    source: SpecSource, overrides: Mapping[str, Any] | None, scenario: str | None, replicate: int
) -> pd.DataFrame:
    loaded = load_spec(source, overrides)
    spec, table, _ = load_data(loaded, None)
    with located(loaded.origin):
        if spec.simulation is None:
            raise InputError("there is no [simulation] to generate data from. Add one.")
        plan = SimulationPlan(spec, spec.simulation, table)
        if scenario is not None and scenario not in plan.scenarios:
            raise InputError(f"there is no scenario '{scenario}'. {suggest(scenario, plan.scenarios)}")
        return plan.data(scenario or plan.scenarios[0], replicate)
