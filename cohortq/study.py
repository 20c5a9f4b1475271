"""A spec with its data, checked and ready to run or to store."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cohortq.chunking import chunk_size, cut_into_chunks
from cohortq.data.files import read_file
from cohortq.data.table import Table
from cohortq.errors import CohortqWarning, InputError, located, suggest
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

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.spec, None if self.table is None else self.table.content_hash)

    @property
    def chunk_size(self) -> int:
        return chunk_size(self.seconds_a_replicate, self.spec.replicates * len(self.plan.scenarios))

    def describe(self) -> str:
        return "\n".join([f"Study '{self.spec.name}' is ready to run.", *self.plan.describe()])

    def chunks(self, size: int | None = None) -> list[tuple[int, int]]:
        """The first replicate and the count of each chunk that a scenario begins with."""
        return cut_into_chunks(0, first_round(self.spec), size or self.chunk_size, len(self.plan.scenarios))


def prepare_study(
    source: SpecSource, overrides: Mapping[str, Any] | None = None, data: pd.DataFrame | None = None
) -> Study:
    loaded = load_spec(source, overrides)
    with located(loaded.origin):
        table = _table(loaded, data)
        plan = compile_plan(loaded.spec, table)
        if data is not None and isinstance(plan, CohortPlan):
            _warn_of_categoricals(data, plan.cohort.scope.used)
        if loaded.spec.stop is not None and loaded.spec.stop.quantity not in QUANTITIES:
            raise InputError(
                f"stop.quantity: there is no such quantity. {suggest(loaded.spec.stop.quantity, QUANTITIES)}"
            )
        return Study(loaded.spec, table, plan, plan.check())


def _warn_of_categoricals(data: pd.DataFrame, used: set[str]) -> None:
    """Only a column's values are stored, so that a file and a DataFrame are the same study."""
    for name, kind in data.dtypes.items():
        if name in used and isinstance(kind, pd.CategoricalDtype):
            levels = list(kind.categories)
            if (len(levels) > 2 and not isinstance(levels[0], str)) or levels[0] != min(levels, key=str):
                message = f"the Categorical type of '{name}' is ignored. Write C({name}, ref={levels[0]!r})."
                warnings.warn(message, CohortqWarning, stacklevel=4)


def _table(loaded: Loaded, data: pd.DataFrame | None) -> Table | None:
    spec = loaded.spec
    if (
        spec.simulation is not None
        and spec.data.path is not None
        and not find_generator(spec.simulation.generator).needs_data
    ):
        raise InputError("with [simulation], the generator supplies the data. Remove data.path.")
    if spec.simulation is not None and data is None and spec.data.path is None:
        return None
    if data is not None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"the data must be a pandas DataFrame, not {type(data).__name__}.")
        return Table.from_frame(data, spec.data.id)
    if spec.data.path is None:
        raise InputError("there is no source of data. Add `path` to [data], or a [simulation].")
    path = loaded.folder / spec.data.path
    with located("data.path"):
        frame = read_file(path)
        with located(str(path)):
            return Table.from_frame(frame, spec.data.id)


def generated_data(
    source: SpecSource, overrides: Mapping[str, Any] | None, scenario: str | None, replicate: int
) -> pd.DataFrame:
    loaded = load_spec(source, overrides)
    with located(loaded.origin):
        if loaded.spec.simulation is None:
            raise InputError("there is no [simulation] to generate data from. Add one.")
        plan = SimulationPlan(loaded.spec, loaded.spec.simulation, _table(loaded, None))
        if scenario is not None and scenario not in plan.scenarios:
            raise InputError(f"there is no scenario '{scenario}'. {suggest(scenario, plan.scenarios)}")
        return plan.data(scenario or plan.scenarios[0], replicate)
