"""A date is a year with a fraction: 1 January 1990 is 1990.0. These functions count by the calendar."""

import numpy as np

from cohortq.common.arrays import Floats

SECONDS_A_DAY = 86_400
_FIRST_OF_MARCH = 59  # days into a common year
_DAYS_TO_1970 = 719_162  # from 1 January of the year 1


def _is_leap(year: Floats) -> Floats:
    return ((year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))) * 1.0


def _new_year(year: Floats) -> Floats:
    """In days since 1970."""
    past = year - 1
    return 365 * past + past // 4 - past // 100 + past // 400 - _DAYS_TO_1970


def date_of(seconds: Floats) -> Floats:
    """From seconds since 1970."""
    days = np.rint(seconds) / SECONDS_A_DAY
    year = np.floor(1970 + days / 365.2425)
    year += (days >= _new_year(year + 1)) * 1.0 - (days < _new_year(year))
    return year + (days - _new_year(year)) / (365 + _is_leap(year))


def _year_and_day(date: Floats) -> tuple[Floats, Floats]:
    """The day is counted from 0, to the nearest second."""
    year = np.floor(date)
    return year, np.rint((date - year) * (365 + _is_leap(year)) * SECONDS_A_DAY) / SECONDS_A_DAY


def day_number(date: Floats) -> Floats:
    """Days since 1970."""
    year, day = _year_and_day(date)
    return _new_year(year) + day


def days_between(start: Floats, end: Floats) -> Floats:
    return np.rint((day_number(end) - day_number(start)) * SECONDS_A_DAY) / SECONDS_A_DAY


def years_between(start: Floats, end: Floats) -> Floats:
    """The anniversaries passed, and the share of the days to the next. That of 29 February may be 1 March."""
    start_year, start_day = _year_and_day(start)
    in_march_or_later = start_day >= _FIRST_OF_MARCH + _is_leap(start_year)
    end_day = day_number(end)

    def anniversary(year: Floats) -> Floats:
        return _new_year(year) + start_day + in_march_or_later * (_is_leap(year) - _is_leap(start_year))

    year = np.floor(end)
    year = year - (end_day < anniversary(year))
    last = anniversary(year)
    return year - start_year + (end_day - last) / (anniversary(year + 1) - last)


def written_date(date: float) -> str:
    return str(np.datetime64(int(day_number(np.array(date)) // 1), "D"))
