"""Stata, SAS and SPSS hold a date or a duration as a count, and say what it counts only by its display format."""

import re
from dataclasses import replace

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.common.notes import information
from cohortq.language.calendar import SECONDS_A_DAY
from cohortq.readers.dates import from_seconds
from cohortq.readers.frames import duration
from cohortq.readers.table import Column, numbers

_1960 = -3653 * SECONDS_A_DAY  # Stata's and SAS's origin, in seconds since 1970
_1582 = -141_428 * SECONDS_A_DAY  # SPSS's: 14 October
_STATA_MONTHS = {"m": (1, "months"), "q": (3, "quarters"), "h": (6, "half-years")}
# A leap second came just before each of these months.
_LEAP_JANUARIES = (
    1973,
    1974,
    1975,
    1976,
    1977,
    1978,
    1979,
    1980,
    1988,
    1990,
    1991,
    1996,
    1999,
    2006,
    2009,
    2017,
)
_LEAP_JULYS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAP_MONTHS = [f"{year}-01" for year in _LEAP_JANUARIES] + [f"{year}-07" for year in _LEAP_JULYS]
_LEAP_SECONDS = np.array(sorted(_LEAP_MONTHS), dtype="datetime64[s]").astype(float)

# SAS's formats, without their widths. Those of one language begin with its three letters, as in DEUDFDD.
_SAS_MOMENTS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS)8601(DT|DN|DX|DZ|LX)|NLDATM\w*|\w{3}DFDT"
)
_SAS_TIMES = re.compile(r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|(E|B|IS)8601(TM|TX|TZ|LZ)|NLTIM(E|AP)")
_SAS_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?"
    r"|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|YYWEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(E|B|IS)8601DA|NLDATE\w*|\w{3}DF(DD|DE|DN|DWN|MN|MY"
    r"|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE"
)
_SPSS_MOMENTS = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR")
_SPSS_TIMES = re.compile(r"[DM]?TIME")


def _without_width(display: str) -> str:
    return re.sub(r"\d*\.?\d*$", "", display.strip().upper())


def _date(seconds: Floats, counts: Floats) -> Column:
    return replace(from_seconds(seconds), counts=counts)


def _hours(seconds: Floats, counts: Floats) -> Column:
    return replace(duration(seconds, "hours"), counts=counts)


def _first_of_month(months: Floats) -> Floats:
    """From months since 1960, in seconds since 1970."""
    whole = np.floor(np.nan_to_num(months)).clip(-1e6, 1e6).astype(np.int64)
    return np.where(
        np.isnan(months), np.nan, (np.datetime64("1960-01") + whole).astype("datetime64[s]").astype(float)
    )


def from_stata(name: str, counts: Floats, display: str) -> Column:
    """%ty is a year as it stands, and %tg counts whatever the user means by it."""
    match = re.fullmatch(r"%-?(?:t([cCdwmqhb])|d)(.*)", display)
    if match is None:
        return numbers(counts)
    unit = match[1] or "d"
    details = match[2]
    if unit == "b":
        fault = f"column '{name}' counts the days of a business calendar, which the file lacks. Convert it with dofb()."
        return replace(numbers(counts), fault=fault, counts=counts)
    if unit == "d":
        return _date(counts * SECONDS_A_DAY + _1960, counts)
    if unit in "cC":
        seconds = counts / 1000
        shows_no_date = details and not re.search(
            r"CC|cc|YY|yy|JJJ|jjj|[Mm]on|NN|nn|DD|dd|D[Aa]|da|WW|ww", details
        )
        if shows_no_date and np.nanmax(np.abs(seconds), initial=0) < 365 * SECONDS_A_DAY:
            return _hours(seconds, counts)
        seconds = seconds + _1960
        if unit == "C":
            seconds -= np.searchsorted(_LEAP_SECONDS + np.arange(len(_LEAP_SECONDS)), seconds)
        return _date(seconds, counts)
    if unit == "w":  # every year has 52, from its first day
        seconds = _first_of_month(12 * (counts // 52)) + counts % 52 * 7 * SECONDS_A_DAY
        period = "weeks"
    else:
        months, period = _STATA_MONTHS[unit]
        seconds = _first_of_month(months * counts)
    note = f"column '{name}' counts {period}, each read as the date of its first day. So a difference is in years."
    return _date(seconds, counts).noting(information(note))


def from_sas(counts: Floats, display: str) -> Column:
    form = _without_width(display)
    shows_part_of_a_moment = (
        form in ("TOD", "TIMEAMPM") and np.nanmax(np.abs(counts), initial=0) > 365 * SECONDS_A_DAY
    )
    if _SAS_MOMENTS.fullmatch(form) or shows_part_of_a_moment:
        return _date(counts + _1960, counts)
    if _SAS_TIMES.fullmatch(form):
        return _hours(counts, counts)
    return _date(counts * SECONDS_A_DAY + _1960, counts) if _SAS_DAYS.fullmatch(form) else numbers(counts)


def from_spss(counts: Floats, display: str) -> Column:
    form = _without_width(display)
    if _SPSS_MOMENTS.fullmatch(form):
        return _date(counts + _1582, counts)
    return _hours(counts, counts) if _SPSS_TIMES.fullmatch(form) else numbers(counts)
