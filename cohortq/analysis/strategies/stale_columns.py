"""Columns of the file that were computed from a variable which a strategy sets. They keep their observed values."""

from collections.abc import Collection, Iterator

import numpy as np

from cohortq.analysis.dependence import Dependence
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.language.tree import Name

_MOST_ROWS = 5000
_LEAST_ROWS = 30  # among fewer, one column can be a function of another by chance
_ROUNDING = 1e-3  # of a column's standard deviation


def stale_columns(
    cohort: Cohort, rows: Ints, set_by_rules: Collection[str], kept: Collection[str]
) -> Iterator[Note]:
    """`kept` are the stored columns that the models read, and that nothing sets or draws."""
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    later = cohort.continues[rows]
    columns = {name: cohort[name][rows] for name in kept}
    for variable in set_by_rules if len(rows) >= _LEAST_ROWS else ():
        x = cohort[variable][rows]
        parents = cohort.layout.reads(Name(variable))
        for name, values in columns.items():
            others = [other for other_name, other in columns.items() if other_name != name]
            if name not in parents and (
                _is_function(values, x)
                or any(_is_product(values, x, z) for z in others)
                or _is_running_sum((values - cohort[name][rows - 1])[later], x[later])
            ):
                yield warning(
                    f"'{name}' seems to be computed from '{variable}', but keeps its observed value when a strategy "
                    f"sets '{variable}'. That biases its risk. Compute it in the formula or in [data.derive]."
                )


def _is_function(y: Floats, x: Floats) -> bool:
    """Of few values, by being the same for each. Of many, by turning back at most twice."""
    known = np.isfinite(x) & np.isfinite(y)
    y = y[known]
    if len(y) < _LEAST_ROWS or np.sum(y != np.median(y)) < 5:
        return False
    dependence = Dependence.of(y, on=x[known])
    return dependence.is_function and bool(dependence.tied.mean() > 0.8 or dependence.turns <= 2)


def _is_running_sum(rise: Floats, x: Floats) -> bool:
    """`rise` is from each row's row before."""
    return _is_product(rise, x, np.ones(len(x)))


def _is_product(y: Floats, x: Floats, z: Floats) -> bool:
    known = np.isfinite(x * y * z)
    product = (x * z)[known]
    y = y[known]
    if len(y) < _LEAST_ROWS or not y.std() or np.array_equal(y, z[known]):
        return False
    return bool(np.abs(y - product).max() <= _ROUNDING * y.std())
