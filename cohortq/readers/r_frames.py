"""A data frame of R, with what the classes and attributes of its columns mean."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information
from cohortq.language.calendar import SECONDS_A_DAY
from cohortq.readers.dates import from_seconds
from cohortq.readers.display_formats import from_sas, from_spss, from_stata
from cohortq.readers.frames import as_text, duration
from cohortq.readers.numbers import from_single_precision
from cohortq.readers.r_format import MISSING_INTEGER, RObject, read_objects
from cohortq.readers.raw import Cells, Factor, RawTable, chosen_sheet
from cohortq.readers.statistical import with_value_labels
from cohortq.readers.table import Column, numbers, unusable
from cohortq.spec.schema import Source

_FURTHEST_WEST = 10.5 * 3600  # a later midnight, in UTC, is that of a zone in the east
_UNITS = {"secs": "seconds", "mins": "minutes"}


def read_r(content: bytes, kind: str, options: Source, notes: list[Note]) -> RawTable:
    objects = read_objects(content, options.encoding)
    if "" in objects and "data.frame" not in objects[""].classes:  # a list of data frames, perhaps
        objects = dict(zip(objects[""].get("names") or [], objects[""].value or [], strict=False))
    frames = {name: item for name, item in objects.items() if "data.frame" in getattr(item, "classes", ())}
    frame = frames[chosen_sheet(list(frames), options.sheet, "data frames")]
    row_names = frame.get("row.names")
    is_count = isinstance(row_names, np.ndarray) and len(row_names) == 2 and row_names[0] == MISSING_INTEGER
    size = abs(int(row_names[1])) if is_count else len(row_names)
    columns = list(_columns(frame, "", size))
    given = zip(frame.get("names") or [], (item.get("label") for item in frame.value), strict=True)
    labels = {
        name: label[0]
        for name, label in given
        if isinstance(label, list) and label and isinstance(label[0], str)
    }
    return RawTable([name for name, _ in columns], [cells for _, cells in columns], labels=labels)


def _columns(frame: RObject, prefix: str, size: int) -> Iterator[tuple[str, Cells]]:
    """A column that has columns of its own, such as Surv(), gives one for each, named as R would: y.time."""
    for name, item in zip(frame.get("names") or [], frame.value, strict=True):
        name = prefix + (name or "")
        dimensions = item.get("dim")
        if "data.frame" in item.classes:
            yield from _columns(item, f"{name}.", size)
        elif dimensions is not None and len(dimensions) == 2 and dimensions[1] > 1:
            titles = item.get("dimnames")
            parts = [
                f"{name}.{title}" for title in (titles and titles[1].value) or range(1, dimensions[1] + 1)
            ]
            yield name, unusable(size, f"column '{name}' is a matrix. Use its columns, such as '{parts[0]}'.")
            for k, part in enumerate(parts):
                yield part, _cells(part, RObject(item.value[k * size : (k + 1) * size]), size)
        else:
            yield name, _cells(name, item, size)


def _cells(name: str, item: RObject, size: int) -> Cells:
    values = item.value
    if "POSIXlt" in item.classes:
        return _from_clock(item)
    if values is None or len(values) != size or (size and isinstance(values[0], RObject)):
        return unusable(size, f"column '{name}' is a list or the like. Make it a plain vector in R.")
    if isinstance(values, list):
        declared_missing = set(item.get("na_values") or ())
        return as_text(None if value in declared_missing else value for value in values)
    if "factor" in item.classes:
        levels = item.get("levels")
        text = as_text(levels).take(pa.array(values - 1, mask=(values < 1) | (values > len(levels))))
        return Factor(text, next(filter(None, levels), None))
    if "integer64" in item.classes:
        whole = values.view(np.int64)
        return pa.array(whole, mask=whole == np.iinfo(np.int64).min).cast(pa.large_string())
    return _from_numbers(name, _floats(values), item)


def _floats(values: np.ndarray) -> Floats:
    """R's NA is a NaN that arithmetic complains of, so it becomes the usual one."""
    missing = values == MISSING_INTEGER if values.dtype.kind == "i" else np.isnan(values)
    return np.where(missing, np.nan, values)


def _from_numbers(name: str, values: Floats, item: RObject) -> Column:
    classes = item.classes
    if "Date" in classes or "dates" in classes:
        return from_seconds(values * SECONDS_A_DAY)
    if "POSIXct" in classes:
        return _from_instants(name, values, (item.get("tzone") or [""])[0])
    if "hms" in classes or "ITime" in classes:
        return duration(values, "hours")
    if "difftime" in classes:
        unit = item.get("units")[0]
        return numbers(values, unit=_UNITS.get(unit, unit))
    if "Duration" in classes:
        return duration(values, "days")
    return _from_haven(name, values, item)


def _from_haven(name: str, values: Floats, item: RObject) -> Column:
    """haven keeps what Stata, SAS and SPSS declared as attributes, and leaves SPSS's missing values in place."""
    if (codes := item.get("na_values")) is not None:
        values = np.where(np.isin(values, codes), np.nan, values)
    if (limits := item.get("na_range")) is not None:
        values = np.where((values >= limits[0]) & (values <= limits[1]), np.nan, values)
    if display := item.get("format.stata"):
        with np.errstate(over="ignore"):
            was_single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
        column = from_stata(name, from_single_precision(values) if was_single else values, display[0])
    elif display := item.get("format.sas"):
        column = from_sas(values, display[0])
    elif display := item.get("format.spss"):
        column = from_spss(values, display[0])
    else:
        column = numbers(values)
    labels = item.attributes.get("labels")
    if labels is None or not isinstance(labels.value, np.ndarray):
        return column
    return with_value_labels(
        column, dict(zip(_floats(labels.value).tolist(), labels.get("names") or [], strict=False))
    )


def _from_instants(name: str, seconds: Floats, zone: str | None) -> Column:
    """By the clock of their own time zone. R keeps none for its machine's, which is then told from the times."""
    known = np.isfinite(seconds)
    try:
        instants = pd.Series(np.rint(seconds[known]).astype(np.int64).astype("datetime64[s]")).dt.tz_localize(
            "UTC"
        )
        clock = instants.dt.tz_convert(zone or "no zone").dt.tz_localize(None)
    except (KeyError, ValueError, OSError):
        return _from_instants_of_no_zone(name, seconds)
    local = np.full(len(seconds), np.nan)
    local[known] = clock.to_numpy("datetime64[s]").astype(np.int64)
    return from_seconds(local)


def _from_instants_of_no_zone(name: str, seconds: Floats) -> Column:
    times_of_day = np.unique(seconds[np.isfinite(seconds)] % SECONDS_A_DAY)
    if not times_of_day.any():
        return from_seconds(seconds)
    apart = (times_of_day - times_of_day[0] + SECONDS_A_DAY / 2) % SECONDS_A_DAY - SECONDS_A_DAY / 2
    if len(times_of_day) <= 4 and np.ptp(apart) <= 2 * 3600:  # one time of day, but for summer time
        note = f"column '{name}' has no time zone, and one time of day, which is read as midnight."
        offset = times_of_day[0] - SECONDS_A_DAY * (times_of_day[0] > _FURTHEST_WEST)
        return from_seconds(np.rint((seconds - offset) / SECONDS_A_DAY) * SECONDS_A_DAY).noting(
            information(note)
        )
    return from_seconds(seconds).noting(
        information(f"column '{name}' has no known time zone, and is read in UTC.")
    )


def _from_clock(item: RObject) -> Column:
    parts = {name: part.value for name, part in zip(item.get("names"), item.value, strict=True)}
    second, minute, hour, day, month, year = (
        _floats(parts[name]) for name in ("sec", "min", "hour", "mday", "mon", "year")
    )
    days = pd.to_datetime(
        pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day}), errors="coerce"
    )
    since_1970 = (days - pd.Timestamp(1970, 1, 1)).dt.total_seconds().to_numpy()
    return from_seconds(since_1970 + 3600 * hour + 60 * minute + second)
