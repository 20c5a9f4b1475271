"""Cutting spells into periods, for the discrete-time methods."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.errors import InputError, counted, shown
from cohortq.language.scope import Boundary
from cohortq.language.tree import Name

TIME = "t"
_MAX_ROWS = 50_000_000


def period_layout(layout: Layout) -> Layout:
    """The layout after cutting: the same columns, and `t`."""
    if layout.time is not None:
        return layout
    for name in filter(None, (layout.entry, layout.exit)):
        if day := layout.scope.traits_of(name).day:
            layout.scope.boundaries.append(
                Boundary(Name(name), day, None, f"the end of a period in '{name}'")
            )
    scope = replace(layout.scope, columns={**layout.scope.columns, TIME: None}, no_periods=None)
    if TIME in layout.scope.columns:
        reason = (
            f"the data have a column '{TIME}', and this method calls its periods '{TIME}'. Rename the column."
        )
        scope.unusable = {**scope.unusable, TIME: reason}
    return Layout(scope, {}, {}, time=TIME, sampling_weight=layout.sampling_weight, cluster=layout.cluster)


def runs(first: Floats, end: Floats) -> tuple[Ints, Floats]:
    """Lay out first, first + 1, ..., end - 1 for each item. Gives each row's item and time."""
    if (total := (end - first).sum()) > _MAX_ROWS:
        raise InputError(
            f"follow-up makes {total:,.0f} person-periods, more than {_MAX_ROWS:,}. "
            "Derive the times in a longer unit, such as months for days."
        )
    lengths = (end - first).astype(np.int64)
    item = np.repeat(np.arange(len(lengths)), lengths)
    return item, np.arange(float(len(item))) - (np.cumsum(lengths) - lengths - first)[item]


def whole_periods(entry: Floats, exit: Floats) -> tuple[Floats, Floats]:
    """The first period that each spell touches, and the one after its last. Rounding error touches none."""
    first = np.floor(np.round(entry, 9))
    return first, np.maximum(np.ceil(np.round(exit, 9)), first + 1)


def cut(cohort: Cohort, layout: Layout, rows: Ints) -> tuple[Cohort, Ints, Ints]:
    """A row for each period that the spells in `rows` touch; a period that two spells share is the earlier's.

    Also gives each period's spell, as a position in `rows`, and each spell's last period.
    """
    first, end = whole_periods(*(times[rows] for times in cohort.intervals))
    follows = np.flatnonzero(np.diff(cohort.person[rows]) == 0) + 1
    first[follows] = np.maximum(first[follows], end[follows - 1])
    spell, time = runs(first, end)
    source = rows[spell]
    periods = Cohort(
        layout,
        cohort.person[source],
        lambda name: time if name == TIME else cohort[name][source],
        lambda row: cohort.describe(source[row]),
    )
    return periods, spell, np.cumsum(end - first).astype(np.int64) - 1


def require_whole_histories(cohort: Cohort, rows: Ints) -> None:
    if np.isin(cohort.person, cohort.person[rows]).sum() > len(rows):
        raise InputError("a history cannot see spells that are left out. Give one row per person and period.")


def as_periods(cohort: Cohort, layout: Layout, endings: Collection[str]) -> Cohort:
    """The spells at risk as period data. `endings` are the columns that say how a spell ended."""
    periods, spell, last = cut(cohort, layout, cohort.at_risk)

    def fetch(name: str) -> Floats:
        if name not in endings:
            return periods[name]
        values = np.zeros(len(spell))
        ended = cohort[name][cohort.at_risk]
        values[last[ended != 0]] = ended[ended != 0]
        return values

    as_rows = Cohort(layout, periods.person, fetch, periods.describe)
    as_rows.people = cohort.people  # a resample has a count for those who are not at risk too
    return as_rows


def part_periods(cohort: Cohort, event: Floats) -> list[Note]:
    """A warning if cutting these spells, at risk, with this outcome, would count time that nobody was watched in."""
    if cohort.layout.time is not None:
        return []
    rows = cohort.at_risk
    entry, exit = (np.round(times[rows], 9) % 1 != 0 for times in cohort.intervals)
    exit |= cohort.intervals[1][rows] == cohort.intervals[0][rows]
    first = np.diff(cohort.person[rows], prepend=-1) != 0
    if not (count := np.count_nonzero((entry & first) | (exit & np.roll(first, -1) & (event[rows] != 1)))):
        return []
    return [
        warning(
            f"{counted(count, 'spell')} begin or are censored within a period, which counts as whole and so lowers the "
            "risks. Unless periods are short beside follow-up, derive the times in a shorter unit."
        )
    ]


def skipped_periods(cohort: Cohort) -> list[Note]:
    """Each row is one period, however far it is from the person's next."""
    time = cohort.layout.time
    if time is None:
        return []
    distances = np.diff(cohort[time])[cohort.continues[1:]]
    gaps = distances[distances > 1]
    if not len(gaps):
        return []
    if len(gaps) < 0.1 * len(distances):
        return [
            information(
                f"'{time}' skips periods after {counted(len(gaps), 'row')}. Nobody is at risk in a gap."
            )
        ]
    usual = shown(np.sort(gaps)[len(gaps) // 2])
    return [
        warning(
            f"{len(gaps) / len(distances):.0%} of a person's successive rows are more than 1 apart in '{time}', "
            f"typically {usual}. A row covers one period, so the time between is not at risk, and risks and rates "
            f"are wrong if it should be. Derive a time that counts the rows, such as {time} / {usual}, or give "
            "`entry` and `exit`."
        )
    ]
