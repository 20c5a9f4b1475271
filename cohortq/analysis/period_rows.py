"""For a method that works on periods, and takes spells too."""

from collections.abc import Collection, Iterable

import numpy as np

from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.periods import as_periods, part_periods, period_layout, require_whole_histories
from cohortq.language.tree import Expression


class PeriodRows:
    def __init__(self, layout: Layout, endings: Collection[str]) -> None:
        """`endings` are the columns that say how follow-up ended."""
        self._endings = endings
        self._cuts = layout.exit is not None
        self.layout = period_layout(layout) if self._cuts else layout

    def of(self, cohort: Cohort) -> Cohort:
        if not self._cuts:
            return cohort
        return cohort.shared(self, lambda: as_periods(cohort, self.layout, self._endings))

    def check_histories(self, cohort: Cohort, trees: Iterable[Expression]) -> None:
        if self._cuts and any(map(self.layout.histories, trees)):
            require_whole_histories(cohort, cohort.at_risk)

    def doubts(self, cohort: Cohort, events: Collection[str]) -> list[Note]:
        if not self._cuts:
            return []
        ends = [np.zeros(cohort.size), *(cohort[name] == 1 for name in events)]
        return part_periods(cohort, np.max(ends, axis=0))
