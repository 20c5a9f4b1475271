"""A spec compiled to a plan over arrays. Nothing in a replicate parses a formula or touches a DataFrame."""

from cohortq.data.table import Table
from cohortq.plans.base import Plan
from cohortq.plans.cohort import CohortPlan
from cohortq.plans.simulation import SimulationPlan
from cohortq.spec.schema import Spec


def compile_plan(spec: Spec, table: Table | None) -> Plan:
    if spec.simulation is not None:
        return SimulationPlan(spec, spec.simulation, table)
    assert table is not None
    return CohortPlan(spec, table)
