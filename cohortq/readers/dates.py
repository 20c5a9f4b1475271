"""Dates from text, as programs and people write them. What could be read in two ways is never guessed.

A time zone is left as it is written: the date is that of the local clock.
"""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.errors import InputError, counted
from cohortq.language.calendar import date_of
from cohortq.readers.table import Column, Words

_MONTH_NAMES = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTHS = {name[:length]: k for k, name in enumerate(_MONTH_NAMES, 1) for length in (3, len(name))} | {
    "sept": 9
}
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_GAP = r"[-/., ]{0,2}"
_TIME = (
    r"(?:(?:[ t:_]|, | at )\s*(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:]\d+)?)?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?:[a-z]{1,5})?\s*(?:[+-]\d{1,2}:?(?:\d\d)?)?)?"
)
_FORMS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{form}{_TIME}")
    for form in (
        rf"(?P<year>\d{{4}})[-/.] ?(?P<month>\d{{1,2}}|[a-z]{{3,9}})[-/.] ?{_DAY}",
        r"(?P<first>\d{1,2})[-/.] ?(?P<middle>\d{1,2})[-/.] ?(?P<year>\d{1,4})",
        rf"{_DAY}{_GAP}(?:of )?(?P<month>[a-z]{{3,9}}){_GAP}(?P<year>\d{{2,4}})",
        rf"(?P<month>[a-z]{{3,9}}){_GAP}{_DAY}[-/., ]{{1,2}}(?P<year>\d{{2,4}})",
        rf"(?P<year>\d{{4}}) ?(?P<month>[a-z]{{3,9}}) ?{_DAY}",
    )
]
_EPOCH = datetime(1970, 1, 1)
_DIGIT_FORMATS: dict[str, Callable[[Floats], tuple[Any, Any, Any]]] = {  # each with its year, month and day
    "%Y%m%d": lambda x: (x // 10_000, x // 100 % 100, x % 100),
    "%d%m%Y": lambda x: (x % 10_000, x // 10_000 % 100, x // 1_000_000),
    "%m%d%Y": lambda x: (x % 10_000, x // 1_000_000, x // 10_000 % 100),
    "%Y%m": lambda x: (x // 100, x % 100, 1),
}


class _Readings(NamedTuple):
    """Of one cell, in seconds since 1970. NaN is no real date with a year of four digits."""

    day_first: float
    month_first: float
    order_matters: bool  # it is written like 30/12/1949
    day: int


def _readings(label: str) -> _Readings | None:
    """None unless it has the form of a date."""
    folded = " ".join(label.casefold().split())
    match = next(filter(None, (form.fullmatch(folded) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "first" in parts:
        first = int(parts["first"])
        middle = int(parts["middle"])
        return _Readings(_seconds(parts, middle, first), _seconds(parts, first, middle), True, 0)
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS.get(parts["month"])
    if month is None:
        return None
    seconds = _seconds(parts, month, int(parts["day"]))
    return _Readings(seconds, seconds, False, int(parts["day"]) * (int(parts["day"]) != month))


def _seconds(parts: dict[str, str], month: int, day: int) -> float:
    year, hour, minute, second = (int(parts[name] or 0) for name in ("year", "hour", "minute", "second"))
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * parts["half"].startswith("p")
    try:
        moment = datetime(year, month, day, hour, minute, min(second, 59))
    except ValueError:
        return np.nan
    return (moment - _EPOCH).total_seconds() if year >= 1000 else np.nan


def from_seconds(seconds: Floats) -> Column:
    """Since 1970."""
    with np.errstate(invalid="ignore"):
        dates = date_of(seconds)
    return Column("date", np.where(np.isfinite(dates), dates, np.nan))


def as_dates(name: str, words: Words, order: str | None) -> Column | None:
    """None unless most cells have the form of a date. If they cannot all be read in one way, it has a fault."""
    sample = np.unique(words.codes[words.codes >= 0][:1000])
    if not any(_readings(words.labels[k]) for k in sample):
        return None
    readings = list(map(_readings, words.labels))
    counts = words.counts()
    if counts[[reading is not None for reading in readings]].sum() <= counts.sum() / 2:
        return None
    known = [reading or _Readings(np.nan, np.nan, False, 0) for reading in readings]
    seconds = np.array([reading[:2] for reading in known]).T  # day first, and month first
    fits = ~np.isnan(seconds)
    chosen = [k for k in (0, 1) if fits[k].all() and order in (None, ("day_first", "month_first")[k])]
    if not chosen or not np.array_equal(seconds[chosen[0]], seconds[chosen[-1]]):
        return Column("text", words, fault=_why_not_dates(name, words, fits))
    if fault := _half_converted(name, words, known, fits):
        return Column("text", words, fault=fault)
    return from_seconds(np.append(seconds[chosen[0]], np.nan)[words.codes])


def _half_converted(name: str, words: Words, readings: list[_Readings], fits: np.ndarray) -> str:
    """A spreadsheet that expects the other order turns round the dates that it can, and leaves the rest as text."""
    left = np.array([reading.order_matters for reading in readings])
    days = np.array([reading.day for reading in readings])
    if not left.any() or (fits[0] & fits[1])[left].any() or not 0 < days.max() <= 12:
        return ""
    return (
        f"column '{name}' has dates in two forms: {words.first_with(left)}, and {words.first_with(days > 0)}. Those of "
        "the second all have a day up to 12, so a spreadsheet has probably exchanged their day and month. Import the "
        "original file again, with this column as text."
    )


def _why_not_dates(name: str, words: Words, fits: np.ndarray) -> str:
    """`fits` says of each label whether it is a date with the day first, and with the month first."""
    if (bad := ~(fits[0] | fits[1])).any():
        return (
            f"column '{name}' holds dates, but {counted(len(words.rows_with(bad)), 'row')} cannot be read: "
            f"{words.first_with(bad)}. Write real dates with years of four digits, and leave missing ones empty."
        )
    if not fits.all(axis=1).any():
        return (
            f"column '{name}' has the day first in some dates and the month first in others: "
            f"{words.first_with(~fits[1])}, and {words.first_with(~fits[0])}. Write them all in one way."
        )
    if not fits.all():
        order = "day_first" if fits[0].all() else "month_first"
        example = words.first_with(~(fits[0] & fits[1]))
        return f"column '{name}' does not fit `dates`: {example}. Set `dates` to \"{order}\" for this file."
    return (
        f"column '{name}' holds dates, such as '{words.labels[0]}', that cannot be read in just one way. Set `dates` "
        'to "day_first" or "month_first" in [data].'
    )


def in_format(words: Words, form: str) -> Column:
    """`form` is as for strptime. Digits that have lost a leading zero get it back."""
    width = len(_EPOCH.strftime(form))
    seconds = np.full(len(words.labels) + 1, np.nan)
    for k, label in enumerate(words.labels):
        try:
            if label.isdigit() and not width - 1 <= len(label) <= width:
                raise ValueError  # or strptime would take 199011 for the first of January
            moment = datetime.strptime(label.zfill(width) if label.isdigit() else label, form)
        except (ValueError, re.error):
            continue
        seconds[k] = (moment.replace(tzinfo=None) - _EPOCH).total_seconds() if moment.year >= 1000 else np.nan
    if (bad := np.isnan(seconds[:-1])).any():
        raise InputError(
            f"{counted(len(words.rows_with(bad)), 'row')} cannot be read as {form}: {words.first_with(bad)}. "
            "Correct the format, and leave missing dates empty."
        )
    return from_seconds(seconds[words.codes])


def digit_format(values: Floats) -> str:
    """The format in which nearly all of these numbers would be dates, if any. Codes such as 0 may be missing."""
    known = values[:: max(1, len(values) // 5000)]
    known = known[np.isfinite(known) & (known != 0) & (known != 99_999_999)]
    if not len(known) or known.max() < 180_001 or (known % 1).any():
        return ""
    for form, parts in _DIGIT_FORMATS.items():
        year, month, day = parts(known)
        real = (year >= 1800) & (year <= 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        if np.mean(real) >= 0.9 and (form == "%Y%m%d" or len(np.unique(known)) >= 5):
            return form
    return ""
