"""Slips that leave an analysis of rates with numbers, but not the right ones."""

import math
from collections.abc import Iterable, Iterator

from cohortq.common.notes import Note, information, warning
from cohortq.data.periods import TIME
from cohortq.methods.rates.person_time import PersonTime
from cohortq.methods.rates.reference import ReferenceRates
from cohortq.methods.rates.scales import Scale

_UNLIKELY_SMR = 50.0  # or 1 over that
_NOTABLE_SHARE = 0.05


def doubts_of_table(
    table: ReferenceRates, person_time: PersonTime, events: float, expected: float
) -> Iterator[Note]:
    """Rates that are looked up at a fixed age, or that are in other units than the person-time."""
    for name in table.breaks:
        if not person_time.changes(name):
            yield warning(
                f"the scale '{name}' never changes within a person, so each keeps one reference rate throughout. "
                f'If it should run with time, write it in `{TIME}`, as in "{TIME} + age_at_entry".'
            )
    if not expected:
        yield warning("no events at all are expected. Check `rate` in `expected`.")
        return
    smr = max(events, 1.0) / expected
    paces = [pace for name in table.breaks if (pace := abs(person_time.pace(name))) > 0]
    other_unit = paces and not 0.5 < max(paces) < 2 and abs(math.log(smr / max(paces))) < abs(math.log(smr))
    if other_unit or smr < 1 / _UNLIKELY_SMR or (smr > _UNLIKELY_SMR and events):
        yield warning(
            f"there are {events:,.0f} events, and {expected:,.4g} expected. Check the units: a rate is per `per` "
            f"units of `{TIME}`. For rates per 100,000 person-years and times in days, set per = 36_525_000."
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
