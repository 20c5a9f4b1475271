"""The scenarios of a simulation."""

import math
from itertools import product
from typing import Any

from cohortq.errors import InputError
from cohortq.spec.schema import Simulation, Spec

_MOST_CELLS = 10_000


def scenarios(simulation: Simulation) -> dict[str, dict[str, Any]]:
    """Each scenario's own parameters: the named ones, then the grid's cells."""
    if (cells := math.prod(map(len, simulation.grid.values()))) > _MOST_CELLS:
        raise InputError(
            f"simulation.grid: it has {cells:,} cells, and {_MOST_CELLS:,} is the most. Split the study."
        )
    by_name = dict(simulation.scenarios)
    for values in product(*simulation.grid.values()) if simulation.grid else ():
        cell = dict(zip(simulation.grid, values, strict=True))
        name = ",".join(f"{key}={str(v).lower() if isinstance(v, bool) else v}" for key, v in cell.items())
        if name in by_name:
            raise InputError(f"simulation.grid: the scenario '{name}' comes twice. Remove one.")
        by_name[name] = cell
    return by_name or {"base": {}}


def scenario_names(spec: Spec) -> list[str]:
    """A cohort's study has one scenario, with no name."""
    return list(scenarios(spec.simulation)) if spec.simulation else [""]
