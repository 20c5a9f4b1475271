"""The grid of time on which a nonparametric curve moves: the periods, or every time at which anything happens."""

from collections.abc import Sequence

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, shown
from cohortq.kernels.risk_sets import rank_times
from cohortq.methods.sample import Sample
from cohortq.methods.times import reported_periods

_MOST_TIMES = 500


class Steps:
    """Step s covers (begins[s], ends[s]]. Each of the sample's rows is at risk in steps first <= s < last."""

    def __init__(
        self, cohort: Cohort, sample: Sample, causes: Sequence[str], times: list[float] | None
    ) -> None:
        rows, self.notes = sample.rows, list[str]()
        self.person, self.cause = cohort.person[rows], np.zeros(len(rows), np.int64)
        ended = np.flatnonzero(sample.event == 1)
        for k in reversed(range(len(causes))):
            self.cause[ended[cohort[causes[k]][rows[ended]] == 1]] = k + 1
        entry = cohort.intervals[0][rows]
        self.widths: Floats | None = None
        if cohort.layout.time is None:
            self._continuous(entry, cohort.intervals[1][rows], times)
            return
        origin = entry.min()
        self.first = (entry - origin).astype(np.int64)
        self.last = self.first + 1
        self.begins = origin + np.arange(self.last.max())
        self.ends, self.reported = self.begins + 1, reported_periods(times, origin, len(self.begins))

    def _continuous(self, entry: Floats, exit: Floats, times: list[float] | None) -> None:
        if outside := [time for time in times or () if not entry.min() < time <= exit.max()]:
            raise InputError(
                f"times: {shown(outside[0])} is outside follow-up, {shown(entry.min())} to {shown(exit.max())}."
            )
        n, moments = len(exit), np.concatenate([entry, exit, times or []])
        ranks = rank_times(moments, moments.argsort()) - 1
        grid = np.empty(ranks.max() + 1)
        grid[ranks] = moments  # of times that differ by rounding error, one that was asked for is kept
        self.first, self.last = ranks[:n], np.maximum(ranks[n : 2 * n], ranks[:n] + 1)
        self.begins, self.ends, self.widths = grid[:-1], grid[1:], np.diff(grid)
        wanted = ranks[2 * n :] if times else np.append(self.last[self.cause > 0], len(self.ends))
        self.reported = np.unique(wanted) - 1
        if not times and len(self.reported) > _MOST_TIMES:
            self.notes.append(
                f"of {len(self.reported):,} event times, {_MOST_TIMES} are reported. Choose others with `times`."
            )
            self.reported = self.reported[
                np.linspace(0, len(self.reported) - 1, _MOST_TIMES).round().astype(np.int64)
            ]

    def start(self, rows: Ints, weight: Floats) -> int:
        """The first step in which any of these rows has weight."""
        if len(rows) and self.first[rows[0]] == 0 and weight[rows[0]] > 0:
            return 0
        return int(self.first[rows[weight[rows] > 0]].min(initial=len(self.ends)))
