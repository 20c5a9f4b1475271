"""Slips that leave an analysis of rates with numbers, but not the right ones."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from cohortq.analysis.thresholds import misplaced_threshold
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.periods import TIME
from cohortq.errors import shown
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.formula import Formula
from cohortq.language.tree import Expression
from cohortq.methods.rates.person_time import PersonTime
from cohortq.methods.rates.reference import ReferenceRates
from cohortq.methods.rates.scales import Scale

_UNLIKELY_SMR = 50.0  # or 1 over that
_NOTABLE_SHARE = 0.05
_LEVELS_OF_A_SCALE = 8  # a column of the table with so many numbers is likelier to be an age than a category


def doubts_of_bands(table: ReferenceRates, person_time: PersonTime) -> Iterator[Note]:
    """Person-time that gets the rate of another age or year."""
    for name, breaks in table.breaks.items():
        if not person_time.changes(name):
            yield warning(
                f"the scale '{name}' never changes within a person, so each keeps one reference rate throughout. "
                f'If it should run with time, write it in `{TIME}`, as in "{TIME} + age_at_entry".'
            )
        widths = np.diff(breaks)
        for k in np.flatnonzero(widths[1:-1] > 1.5 * np.maximum(widths[:-2], widths[2:])) + 1:
            if person_time.share_between(name, breaks[k], breaks[k + 1]):
                yield warning(
                    f"the table's band of '{name}' from {shown(breaks[k])} to {shown(breaks[k + 1])} is wider than "
                    "those beside it. If rows are missing, add them: all of it has the rate of its start."
                )
        end = table.end_of(name)
        if end < math.inf and (share := person_time.share_between(name, end, math.inf)) > 1e-9:
            level = warning if table.options.beyond == "last" and share > _NOTABLE_SHARE else information
            yield level(
                f"{100 * share:.2g}% of the person-time is past the table's end, where '{name}' is {shown(end)}, and "
                f"has the rates of {shown(breaks[-1])}."
            )


def doubts_of_matching(table: ReferenceRates, cohort: Cohort, person_time: PersonTime) -> Iterator[Note]:
    """Unless the spec says what to `match`."""
    if table.options.match is not None:
        return
    starts = group_starts(cohort.person[person_time.rows])
    for name in table.matched:
        is_ordered = cohort.scope.columns[name] is None and len(table.levels[name]) >= _LEVELS_OF_A_SCALE
        if is_ordered and constant_within(cohort[name][person_time.rows], starts):
            yield warning(
                f"the table's '{name}' is matched with the data's, so each person keeps one value throughout. If it "
                f'runs with time, give scales.{name} = "{name} + {TIME}" or the like. If not, list it in `match`.'
            )
    for name in table.unused:
        if len(set((table.options.table or {})[name])) == 1:
            yield warning(
                f"the table is for one value of '{name}', which the data lack, and everybody gets its rates. If it "
                "is a column of the data, name the two alike. If not, list the columns to `match`, or give match = []."
            )


def doubts_of_units(
    table: ReferenceRates, person_time: PersonTime, events: float, expected: float
) -> Iterator[Note]:
    """Rates that are per year, where time is in days or in periods."""
    if not expected:
        yield warning("no events at all are expected. Check `rate` in `expected`.")
        return
    smr = max(events, 1.0) / expected
    pace = max((abs(person_time.pace(name)) for name in table.breaks), default=0.0) or 1.0
    if_per_year = smr / pace
    is_nearer = abs(math.log(if_per_year)) < abs(math.log(smr))
    is_plausible = math.log10(table.options.per) % 1 == 0 and 0.2 < if_per_year < 10
    other_unit = not 0.6 < pace < 1.8 and (is_nearer or is_plausible)
    if other_unit or smr < 1 / _UNLIKELY_SMR or (smr > _UNLIKELY_SMR and events):
        yield warning(
            f"there are {events:,.0f} events, and {expected:,.4g} expected. Check the units: a rate is per `per` "
            f"units of `{TIME}`. For rates per 100,000 person-years and times in days, set per = 36_525_000."
        )


def stepped_scale(
    scale: Scale, read: Iterable[str], layout: Layout, person_time: PersonTime
) -> Iterator[Note]:
    """A scale that does not run, and has these columns `read` in place of the time."""
    read = set(read)
    if layout.exit in read:
        yield warning(
            f"the scale '{scale.name}' reads the exit '{layout.exit}', so all of a row's person-time has the value at "
            f"its end. That biases every rate. Write `{TIME}` for the time."
        )
    elif (layout.split and TIME in read) or (
        layout.time in read and not person_time.starts_whole(scale.name)
    ):
        yield warning(
            f"the scale '{scale.name}' keeps its value at the start of each row, and so lags behind. Write it in "
            f"`{TIME}` itself, which runs within a row."
        )


def thresholds_between_breaks(scale: Scale, formula: Formula, dose: Expression | None) -> Iterator[Note]:
    trees = [*(factor.tree for factor in formula.factors), *filter(None, [dose])]
    if (value := misplaced_threshold(scale.name, scale.bands.tolist(), trees, formula.factors)) is not None:
        yield warning(
            f"in the model '{scale.name}' is the start of its band, so a test of it against {shown(value)} changes "
            f"only at the next break. Have {shown(value)} in its `cuts`, and write >= or <."
        )


def doubts_of_whole_periods(person_time: PersonTime, compared: Iterable[Scale]) -> Iterator[Note]:
    """Where an event is known only to its period. `compared` are the scales that a model or `by` reads."""
    event = person_time.event
    if not event.any():
        return
    for scale in compared:
        if (share := person_time.changes_band(scale)[event].mean()) > _NOTABLE_SHARE:
            yield warning(
                f"{share:.0%} of the events are in periods within which '{scale.name}' passes a break. They all go to "
                "the later band, which biases the comparison. Give exact times as `entry` and `exit` in [data], or "
                f'let the scale break only between periods, as "{TIME} + floor(born)" does.'
            )
    if event.mean() > _NOTABLE_SHARE:
        yield information(
            f"{event.mean():.0%} of the periods have an event, and count as whole. So a rate here is one period's "
            "risk, which is lower, and Poisson intervals are a little wide."
        )
