"""The grid of time on which a nonparametric curve moves: the periods, or every time at which anything happens."""

from collections.abc import Sequence

import numpy as np

from cohortq.analysis.sample import Sample
from cohortq.analysis.times import reported_periods
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, shown
from cohortq.kernels.curves import tally_steps
from cohortq.kernels.risk_sets import rank_times

_MOST_TIMES = 500


class Steps:
    """Step s covers (begins[s], ends[s]]. Each of the sample's rows is at risk in steps first <= s < last."""

    def __init__(
        self,
        cohort: Cohort,
        sample: Sample,
        causes: Sequence[str],
        times: list[float] | None,
        rmst_from: float | None,
    ) -> None:
        rows = sample.rows
        self.notes: list[Note] = []
        self.person = cohort.person[rows]
        self.causes = len(causes)
        self.cause = _first_cause(cohort, sample, causes)
        self.widths: Floats | None = None  # None for periods
        entry = cohort.intervals[0][rows]
        if cohort.layout.time is None:
            self._continuous(entry, cohort.intervals[1][rows], times, rmst_from)
        else:
            self._periods(entry, times, rmst_from)
        self.rmst_from = float(self.begins[0]) if rmst_from is None else rmst_from
        self.first_in_rmst = 0 if rmst_from is None else self._step_after(rmst_from)

    def _periods(self, entry: Floats, times: list[float] | None, rmst_from: float | None) -> None:
        if rmst_from is not None and rmst_from % 1:
            raise InputError(
                f"rmst_from: {shown(rmst_from)} is not the start of a period. Choose a whole number."
            )
        origin = entry.min()
        self.first = (entry - origin).astype(np.int64)
        self.last = self.first + 1
        self.begins = origin + np.arange(self.last.max())
        self.ends = self.begins + 1
        self.reported = reported_periods(times, origin, len(self.begins))

    def _continuous(
        self, entry: Floats, exit: Floats, times: list[float] | None, rmst_from: float | None
    ) -> None:
        earliest = entry.min()
        latest = exit.max()
        if exit.min() == earliest:  # day 0, on which all are at risk: it gets a step of no length
            entry = entry - (latest or 1.0)
        if outside := [
            time for time in times or () if not (entry.min() < time and earliest <= time <= latest)
        ]:
            raise InputError(
                f"times: {shown(outside[0])} is outside follow-up, {shown(earliest)} to {shown(latest)}."
            )
        landmark = [rmst_from] if rmst_from is not None and earliest < rmst_from < latest else []
        moments = np.concatenate([entry, exit, landmark, times or []])
        ranks = rank_times(moments, moments.argsort()) - 1
        grid = np.empty(ranks.max() + 1)
        grid[ranks] = moments  # of times that differ by rounding error, one that was asked for is kept
        grid[0] = earliest
        n = len(exit)
        self.first = ranks[:n]
        self.last = np.maximum(ranks[n : 2 * n], self.first + 1)
        self.begins = grid[:-1]
        self.ends = grid[1:]
        self.widths = np.diff(grid)
        wanted = ranks[-len(times) :] if times else np.append(self.last[self.cause > 0], len(self.ends))
        self.reported = np.unique(wanted) - 1
        if not times and len(self.reported) > _MOST_TIMES:
            message = f"of {len(self.reported):,} event times, {_MOST_TIMES} are reported. Choose others with `times`."
            self.notes.append(information(message))
            chosen = np.linspace(0, len(self.reported) - 1, _MOST_TIMES).round().astype(np.int64)
            self.reported = self.reported[chosen]

    def _step_after(self, rmst_from: float) -> int:
        last = self.ends[self.reported[-1]]
        if rmst_from >= last:
            raise InputError(f"rmst_from: this must be before the last time reported, {shown(last)}.")
        return int(np.abs(self.begins - rmst_from).argmin())

    def start(self, rows: Ints, weight: Floats) -> int:
        """The first step in which any of these rows has weight."""
        if len(rows) and self.first[rows[0]] == 0 and weight[rows[0]] > 0:
            return 0
        return int(self.first[rows[weight[rows] > 0]].min(initial=len(self.ends)))

    def tally(self, rows: Ints, weight: Floats, count: Floats) -> Floats:
        return tally_steps(
            rows, self.first, self.last, self.cause, weight, count, len(self.ends), self.causes
        )


def _first_cause(cohort: Cohort, sample: Sample, causes: Sequence[str]) -> Ints:
    """For each row, 0 for no event, or 1 and up for the first of the causes that happens on it."""
    cause = np.zeros(len(sample.rows), np.int64)
    ended = np.flatnonzero(sample.event == 1)
    for k in reversed(range(len(causes))):
        cause[ended[cohort[causes[k]][sample.rows[ended]] == 1]] = k + 1
    return cause
