"""Counting people, rows, events and person-time."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.kernels.matrix import group_starts
from cohortq.results.description import AtRisk, Size, Step

_MOST_TIMES = 8
_ROUND_STEPS = (1, 2, 3, 4, 5, 10)


def people_on(cohort: Cohort, rows: Ints) -> int:
    return len(group_starts(cohort.take(cohort.person, rows))) - 1


def has_follow_up(cohort: Cohort) -> bool:
    return bool(cohort.layout.time or cohort.layout.exit)


def left_out(cohort: Cohort, first: Ints, remaining: Iterable[tuple[str, Ints]]) -> list[Step]:
    """`remaining` has each reason in turn, with the rows that it leaves."""
    steps = []
    before = first
    for reason, after in remaining:
        if len(after) < len(before):
            people = people_on(cohort, before) - people_on(cohort, after)
            steps.append(Step(reason=reason, people=people, rows=len(before) - len(after)))
        before = after
    return steps


def size_of(cohort: Cohort, rows: Ints, events: Sequence[str] = ()) -> Size:
    """Of two events on one row, the first counts."""
    counts = {}
    spared = np.ones(len(rows), dtype=bool)
    for name in events:
        happens = spared & (cohort[name][rows] == 1)
        counts[name] = int(np.count_nonzero(happens))
        spared &= ~happens
    person_time = None
    if has_follow_up(cohort):
        entry, exit = cohort.exact_intervals
        person_time = float(np.nansum(exit[rows] - entry[rows]))
    return Size(people=people_on(cohort, rows), rows=len(rows), person_time=person_time, events=counts)


def numbers_at_risk(cohort: Cohort, rows: Ints, curves: Mapping[str, Ints], events: Sequence[str]) -> AtRisk:
    """At round times, just before each: entry < time <= exit. At the earliest entry, those who enter then."""
    entry, exit = cohort.intervals
    start = float(entry[rows].min())
    times = _round_times(start, float(exit[rows].max()))

    def count(of_curve: Ints, time: float) -> int:
        has_entered = entry[of_curve] == start if time == start else entry[of_curve] < time
        return int(np.count_nonzero(has_entered & (exit[of_curve] >= time)))

    people = {name: [count(of_curve, time) for time in times.tolist()] for name, of_curve in curves.items()}
    totals = {
        name: sum(size_of(cohort, of_curve, events)["events"].values()) for name, of_curve in curves.items()
    }
    return AtRisk(times=times.tolist(), people=people, events=totals)


def _round_times(first: float, last: float) -> Floats:
    if not last > first:
        return np.array([first])
    unit = 10.0 ** np.floor(np.log10((last - first) / (_MOST_TIMES - 1)))
    step = next(
        unit * multiple for multiple in _ROUND_STEPS if (last - first) / (unit * multiple) < _MOST_TIMES
    )
    return (
        np.round(step * np.arange(np.ceil(first / step - 1e-9), np.floor(last / step + 1e-9) + 1), 12) + 0.0
    )
