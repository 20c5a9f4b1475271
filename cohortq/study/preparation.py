"""A spec with its data, checked and ready to run or to store."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cohortq.common.notes import Note, for_reading, information, warning
from cohortq.data.build import build_cohorts
from cohortq.data.cohort import Cohort
from cohortq.data.leap_years import near_boundaries
from cohortq.data.loading import load_table
from cohortq.data.periods import TIME
from cohortq.data.reference_rates import with_tables_read
from cohortq.errors import InputError, located, suggest
from cohortq.language.tree import Name
from cohortq.readers.table import Table
from cohortq.results.vocabulary import QUANTITIES
from cohortq.spec.identity import fingerprint
from cohortq.spec.loading import Loaded, SpecSource, load_spec
from cohortq.spec.schema import Spec
from cohortq.spec.words import endings
from cohortq.study.chunking import chunk_size, cut_into_chunks
from cohortq.study.plans import compile_plan
from cohortq.study.plans.base import Plan
from cohortq.study.plans.simulation import SimulationPlan
from cohortq.study.stopping import first_round
from cohortq.study.third_party import find_generator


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

    def notes_for(self, *, server: bool) -> list[Note]:
        """Others may be able to read a database on a `server`."""
        if not server or self.table is None or self.spec.data.store is not None:
            return self.notes
        unused = [name for name in self.table.columns if name not in self.plan.columns_used]
        if not unused:
            return self.notes
        listed = ", ".join(f"'{name}'" for name in unused[:30]) + f" and {len(unused) - 30:,} more" * (
            len(unused) > 30
        )
        message = (
            f"the database server also holds columns that this study does not use: {listed}. To keep them off it, "
            'delete the study, and set store = "used" in [data]. To keep them, set store = "all".'
        )
        return [*self.notes, information(message)]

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
    return planned(loaded.origin, *load_data(loaded, data))


def load_data(loaded: Loaded, data: pd.DataFrame | None) -> tuple[Spec, Table | None, list[Note]]:
    notes = list(loaded.notes)
    with located(loaded.origin):
        spec = with_tables_read(loaded.spec, loaded.folder, notes)
        notes = list(dict.fromkeys(notes))  # analyses may share a table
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
        seconds = plan.check()
    if table is not None:
        used = table.only(plan.columns_used)
        notes = list(
            dict.fromkeys([*notes, *(note for column in used.columns.values() for note in column.notes)])
        )
        table = used if spec.data.store == "used" else table
    return Study(spec, table, plan, seconds, notes)


def stored_data(source: SpecSource, overrides: Mapping[str, Any] | None) -> tuple[pd.DataFrame, list[Note]]:
    """A cohort as the analyses see it: in order, built into periods if it has jobs, with its derived columns."""
    loaded = load_spec(source, overrides)
    spec, table, notes = load_data(loaded, None)
    with located(loaded.origin):
        if table is None:
            raise InputError("there is no cohort here. For a simulation's data, use `cohortq generate`.")
        cohorts = build_cohorts(table, spec.data, set(endings(spec.analyses)))
        for cohort, name in product(cohorts, cohorts[0].layout.definitions):
            with located(f"data.derive.{name}"):
                cohort.refuse_codes(Name(name), cohort.at_risk)
        notes += [note for column in table.columns.values() for note in column.notes]
        notes += [warning(column.fault) for column in table.columns.values() if column.fault]
        notes += [*cohorts[0].scope.notes, *near_boundaries(cohorts[0], [])]
        return pd.concat(map(_whole_frame, cohorts), ignore_index=True), list(dict.fromkeys(notes))


def _whole_frame(cohort: Cohort) -> pd.DataFrame:
    frame = cohort.frame(list(cohort.scope.columns), np.arange(cohort.size))
    return frame.assign(**{f"{TIME}_end": cohort.intervals[1]}) if cohort.layout.split else frame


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
