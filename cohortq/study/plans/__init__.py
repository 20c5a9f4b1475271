"""A spec compiled to a plan over arrays. Nothing in a replicate parses a formula or touches a DataFrame."""

from collections.abc import Callable
from importlib import import_module

import numpy as np

from cohortq.kernels.glm import LOGISTIC, Glm, flat_start
from cohortq.kernels.matrix import by_row, group_starts
from cohortq.kernels.newton import maximise
from cohortq.methods import METHODS
from cohortq.readers.table import Table
from cohortq.spec.schema import Spec
from cohortq.spec.words import words_of
from cohortq.study.plans.base import Plan
from cohortq.study.plans.cohort import CohortPlan
from cohortq.study.plans.simulation import SimulationPlan
from cohortq.version import code_version


def compile_plan(spec: Spec, table: Table | None) -> Plan:
    if spec.simulation is not None:
        return SimulationPlan(spec, spec.simulation, table)
    assert table is not None
    return CohortPlan(spec, table)


def columns_wanted(spec: Spec) -> set[str] | None:
    """Those that a plan may read, before it is compiled. None is all: another package's method may read any."""
    built_in = all(given.get("method") in METHODS for given in spec.analyses.values())
    return words_of(spec) if built_in else None


def warm_up(while_: Callable[[], bool]) -> None:
    """Use idle time to load what the first chunk of most studies needs."""
    if while_():
        code_version()
        group_starts(np.arange(1))  # the first kernel starts numba
    if while_():
        import_module("statsmodels.genmod.generalized_linear_model")
    if while_():  # on a first run, this compiles while the submitter compiles what its checks need
        x = np.array([[1.0, 1.0, 1.0, 1.0], [0.0, 1.0, 2.0, 3.0]])
        problem = Glm(by_row(x), np.array([0.0, 1.0, 0.0, 1.0]), np.ones(4), LOGISTIC)
        start, unit = flat_start(LOGISTIC, problem.y, problem.weight, 2, True)
        if while_():
            maximise(problem, start, start.copy(), x.max(axis=1), unit)
