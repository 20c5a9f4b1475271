"""What the text in a column means: numbers, yes and no, dates, or levels. What is ambiguous is never guessed."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cohortq.arrays import Floats, Ints
from cohortq.errors import counted
from cohortq.language.checker import YES_NO

_MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[iI]nf(inity)?")
_NUMBER_LIKE = re.compile(r"[-+\u2212(]?[$€£]?\s*[0-9][0-9\s,.'\u2019]*([eE][-+]?[0-9]+)?\s*[-%$€£)]?")
_RANGE = re.compile(r"[0-9]+ ?(\+|- ?[0-9]+|or more)|>=? ?[0-9]+")
_CLOCK = r"(?:[ T]([0-9]{1,2}):([0-9]{2})(?::[0-9.]+)?(?:Z|[+-][0-9:]+)?)?"
_DATE = re.compile(
    r"([0-9]{1,4})[-/. ]?([A-Za-z]{3}(?=[-/. 0-9])|(?<=[-/.])[0-9]{1,2}(?=[-/.]))[-/. ]?([0-9]{1,4})" + _CLOCK
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


@dataclass(frozen=True)
class Words:
    codes: Ints  # positions in `labels`; -1 is missing
    labels: list[str]  # sorted


def as_text(series: pd.Series) -> pa.Array:
    """Trimmed, with nulls for what is missing."""
    if isinstance(series.dtype, pd.ArrowDtype | pd.StringDtype) and pd.api.types.is_string_dtype(
        series.dtype
    ):
        text = pa.array(series, pa.large_string())
    else:
        cells = [
            int(cell) if isinstance(cell, float) and cell.is_integer() else cell
            for cell in series.astype(object)
        ]
        text = pa.array(list(map(str, cells)), pa.large_string(), mask=series.isna().to_numpy())
    text = pc.utf8_trim_whitespace(text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text)
    return pc.if_else(pc.is_in(text, pa.array(_MISSING, pa.large_string())), None, text)


def _grouped(thousands: str, decimal: str) -> str:
    return rf"^[-+]?[1-9][0-9]{{0,2}}([{thousands} \x{{a0}}\x{{202f}}][0-9]{{3}})+([{decimal}][0-9]+)?$"


def _any(text: pa.Array, pattern: str, but: str | None = None) -> bool:
    found = pc.match_substring_regex(text, pattern)
    return bool(
        pc.any(found if but is None else pc.and_not(found, pc.match_substring_regex(text, but))).as_py()
    )


def decimal_mark(texts: Iterable[pa.Array]) -> str | None:
    """The one that some cell proves, such as 0,5 or 12.25, if none proves the other. 1,234 proves nothing."""
    marks = set()
    for text in (text[:100_000] for text in texts):
        if pc.all(
            pc.match_substring_regex(text, r"^[-+]?[0-9.,\s]+([eE][-+]?[0-9]+)?$")
        ).as_py() and not _any(text, r"\..*\..*[0-9]{4}"):
            for mark, other in (".,", ",."):
                if _any(
                    text,
                    rf"^[-+]?[0-9{other}]*[{mark}][0-9]+([eE].*)?$",
                    but=rf"^[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$",
                ):
                    marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def as_numbers(text: pa.Array, decimal: str | None, *, doubt_points: bool) -> Floats | None:
    """With `doubt_points`, as in a file of semicolons, 1.234 may be a thousand and more, and is not read."""
    if (
        decimal is None
        and doubt_points
        and _any(text, r"\.")
        and not _any(text, r"\.", but=_grouped(".", ","))
    ):
        return None
    for regroup in (False, True) if decimal == "." else (decimal is not None,):
        plain = text
        if regroup:
            thousands = "," if decimal == "." else "."
            bare = pc.replace_substring_regex(text, rf"[{thousands} \x{{a0}}\x{{202f}}]", "")
            plain = pc.if_else(pc.match_substring_regex(text, _grouped(thousands, str(decimal))), bare, text)
            if _any(plain, rf"[{thousands}]"):
                return None
            plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
        try:
            return pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            continue
    return None


def as_words(text: pa.Array) -> Words:
    coded = pc.dictionary_encode(text)
    cells = [unicodedata.normalize("NFC", cell) for cell in coded.dictionary.to_pylist()]
    position = {label: k for k, label in enumerate(sorted(set(cells)))}
    codes = np.array([*(position[cell] for cell in cells), -1], dtype=np.int64)
    return Words(codes[coded.indices.fill_null(-1).to_numpy()], list(position))


def as_flags(words: Words) -> Floats | None:
    if not all(label.casefold() in YES_NO for label in words.labels):
        return None
    return np.array([*(YES_NO[label.casefold()] for label in words.labels), np.nan])[words.codes]


def in_years(moments: pd.Series) -> Floats:
    """1 January 1990 is 1990.0, so that a difference of dates is in years and calendar periods are whole."""
    at = moments.dt
    days = at.day_of_year - 1 + (at.hour + at.minute / 60) / 24
    return (at.year + days / (365 + at.is_leap_year)).to_numpy(dtype=float, na_value=np.nan)


def _moment(label: str, day_first: bool) -> datetime | None:
    """None unless it is a real date whose year has four digits: '40' could be in any century."""
    if not (match := _DATE.fullmatch(label)):
        return None
    first, middle, last, hour, minute = match.groups("0")
    named = middle.lower() in _MONTHS
    month = _MONTHS.index(middle.lower()) + 1 if named else int(middle) if middle.isdigit() else 0
    year, day = (int(first), int(last)) if len(first) == 4 else (int(last), int(first))
    if not (day_first or named or len(first) == 4):
        month, day = day, month
    try:
        return datetime(year, month, day, int(hour), int(minute)) if year >= 1000 else None
    except ValueError:
        return None


def as_dates(words: Words, order: str | None) -> Floats | None:
    """None unless every cell is a date that can be read in one way only."""
    readings = []
    for day_first in (True, False) if order is None else (order == "day_first",):
        moments = list(takewhile(bool, (_moment(label, day_first) for label in words.labels)))
        if moments and len(moments) == len(words.labels):
            readings.append(moments)
    if not readings or readings[0] != readings[-1]:
        return None
    return np.append(in_years(pd.Series(readings[0], dtype="datetime64[s]")), np.nan)[words.codes]


def _why_not_dates(name: str, words: Words) -> str:
    fits = np.array([[bool(_moment(label, order)) for label in words.labels] for order in (True, False)])

    def first(bad: np.ndarray | np.bool_) -> tuple[int, str]:
        rows = np.flatnonzero(np.append(bad, False)[words.codes])
        return len(rows), f"data row {rows[0] + 1} has '{words.labels[words.codes[rows[0]]]}'"

    if (bad := ~fits.any(axis=0)).any():
        count, example = first(bad)
        return (
            f"column '{name}' holds dates, but {counted(count, 'row')} cannot be read: {example}. Write real dates "
            "with years of four digits, and leave missing ones empty."
        )
    if not fits.all(axis=1).any():
        return (
            f"column '{name}' has the day first in some dates and the month first in others: {first(~fits[1])[1]}, "
            f"and {first(~fits[0])[1]}. Write them all in one way."
        )
    if not fits.all():
        order, example = "day_first" if fits[0].all() else "month_first", first(~fits.all(axis=0))[1]
        return f"column '{name}' does not fit `dates`: {example}. Set `dates` to \"{order}\" for this file."
    return (
        f"column '{name}' holds dates, such as '{words.labels[0]}', that cannot be read in just one way. Set `dates` "
        'to "day_first" or "month_first" in [data].'
    )


def why_unusable(name: str, words: Words) -> str | None:
    """Numbers or dates that could not be read must not pass for categories."""
    used, labels = np.bincount(words.codes + 1, minlength=len(words.labels) + 1)[1:], words.labels
    if used[[bool(_DATE.fullmatch(label)) for label in labels]].sum() > used.sum() / 2:
        return _why_not_dates(name, words)
    stray = np.array([not _NUMBER.fullmatch(label) for label in labels])
    if not stray.any():
        stray = np.array(["." in label for label in labels])  # what as_numbers doubted
    alike = np.array([bool(_NUMBER_LIKE.fullmatch(label)) for label in labels]) | ~stray
    flags = np.array([label.casefold() in YES_NO for label in labels])
    # A few numbers beside ranges are categories: 0, 1, 2-4, 5+.
    if not stray.any() or (
        len(labels) <= 12 and all(_RANGE.fullmatch(labels[k]) for k in np.flatnonzero(stray))
    ):
        return None
    if not alike.any() or used[alike | flags].sum() < 0.5 * used.sum():
        return None
    rows = np.flatnonzero(np.append(stray, False)[words.codes])
    example = labels[words.codes[rows[0]]]
    mend = (
        'Set `decimal` to "," or "." in [data].'
        if re.fullmatch(r"[-+0-9\s]*[.,][0-9.,]+", example)
        else "Write numbers as 1234.5, and leave missing values empty or NA."
    )
    return (
        f"column '{name}' holds numbers, except on {counted(len(rows), 'row')}: data row "
        f"{rows[0] + 1} has '{example}'. {mend}"
    )
