"""A plain difference of dates can be a day off the calendar's count. That matters only at a boundary."""

from collections.abc import Iterator, Sequence

import numpy as np

from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import counted
from cohortq.language.evaluate import evaluate
from cohortq.language.scope import Boundary
from cohortq.language.tree import Name


def near_boundaries(cohort: Cohort, reported_times: Sequence[float]) -> Iterator[Note]:
    scope = cohort.scope
    layout = cohort.layout
    boundaries = list(scope.boundaries)
    for name in filter(None, (layout.entry, layout.exit)):
        if reported_times and (day := scope.traits_of(name).day):
            boundaries.append(
                Boundary(Name(name), day, tuple(reported_times), f"a reported time in '{name}'")
            )
    for boundary in dict.fromkeys(boundaries):
        if not all(
            name in scope.columns or name in scope.texts_of_numbers for name in layout.reads(boundary.tree)
        ):
            continue  # it reads the periods that spells are cut into
        values = evaluate(boundary.tree, cohort)[cohort.at_risk]
        near = np.zeros(len(values), dtype=bool)
        for point in [np.rint(values)] if boundary.points is None else boundary.points:
            with np.errstate(invalid="ignore"):
                distance = np.abs(values - point)
            near |= (distance > 1e-6 * boundary.day) & (distance < 0.999 * boundary.day)
        if near.any():
            yield warning(
                f"a plain difference of dates is within a day of {boundary.what} on {counted(near.sum(), 'row')}. "
                "Across leap years it can fall on the wrong side: count with years(from, to) or days(from, to)."
            )
