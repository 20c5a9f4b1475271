"""DataFrames, and Parquet files, whose columns have types of their own."""

import datetime
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from cohortq.language.calendar import SECONDS_A_DAY
from cohortq.readers.dates import from_seconds
from cohortq.readers.limits import check_size
from cohortq.readers.numbers import from_single_precision
from cohortq.readers.raw import Cells, Factor, RawTable
from cohortq.readers.table import Column, numbers

_R_MISSING = np.iinfo(np.int32).min


def read_parquet(content: bytes) -> RawTable:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas(  # each column is freed as it is converted
        integer_object_nulls=True, date_as_object=False, split_blocks=True, self_destruct=True
    )
    pa.default_memory_pool().release_unused()
    described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    for name in (column["name"] for column in described if column["pandas_type"] == "categorical"):
        if name in frame and not isinstance(
            frame[name].dtype, pd.CategoricalDtype
        ):  # Parquet keeps only words so
            frame[name] = frame[name].astype("category")
    return read_frame(frame)


def read_frame(frame: pd.DataFrame) -> RawTable:
    """Each named level of the index is a column too."""
    series = [frame.iloc[:, k] for k in range(frame.shape[1])]
    indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
    series += [frame.index.get_level_values(name).to_series() for name in indexed]
    columns = list(map(_cells, series))
    if frame.columns.nlevels == 1:
        return RawTable([str(name) for name in (*frame.columns, *indexed)], columns)
    rows = [[*map(str, level), *map(str, indexed)] for level in zip(*frame.columns, strict=True)]
    return RawTable(rows[0], columns, other_names=rows[1:])


def _cells(series: pd.Series) -> Cells:
    if series.dtype == np.int32 and (series == _R_MISSING).any():  # as reticulate hands over an integer NA
        series = series.astype(float).where(series != _R_MISSING)
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = as_text(series.cat.categories)
        codes = series.cat.codes.to_numpy()
        first = levels[0].as_py() if len(levels) else None
        return Factor(levels.take(pa.array(codes, mask=codes < 0)), first)
    if kind == "M":
        return _moments(series)
    if kind == "m":
        return duration(series.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan), "days")
    if kind in "bf" or (kind in "iu" and not (series.abs() >= 10**15).any()):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        is_single = kind == "f" and series.dtype.itemsize == 4
        return numbers(from_single_precision(values) if is_single else values)
    if isinstance(series.dtype, pd.ArrowDtype | pd.StringDtype) and pd.api.types.is_string_dtype(
        series.dtype
    ):
        return pa.array(series, pa.large_string())
    return from_objects(series.astype(object).where(series.notna(), None).tolist(), unit_of_durations="days")


def _moments(series: pd.Series) -> Column:
    """By the clock of their own time zone."""
    moments = pd.to_datetime(pa.array(series).to_pandas(date_as_object=False)).dt.tz_localize(None)
    seconds = moments.to_numpy("datetime64[s]").astype(np.int64).astype(float)
    return from_seconds(np.where(moments.isna(), np.nan, seconds))


def duration(seconds: np.ndarray, unit: str) -> Column:
    return numbers(seconds / {"days": SECONDS_A_DAY, "hours": 3600}[unit], unit=unit)


def from_objects(cells: Collection[Any], *, unit_of_durations: str) -> Cells:
    """Python's own values, of any mixture. None and "" are missing."""
    kinds = {
        type(cell) for cell in cells if cell is not None and not (isinstance(cell, str) and not cell.strip())
    }
    if kinds == {float}:
        return numbers(np.array([cell if type(cell) is float else np.nan for cell in cells]))
    if any(issubclass(kind, datetime.timedelta | datetime.time) for kind in kinds):
        seconds = list(map(_seconds, cells))
        if None not in seconds:
            return duration(np.array(seconds), "hours" if datetime.time in kinds else unit_of_durations)
    return as_text(cells)


def _seconds(cell: Any) -> float | None:
    """None for what is no duration. A spreadsheet shows one of a day or more as a moment early in 1900."""
    if cell is None or cell == "":
        return np.nan
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if isinstance(cell, datetime.date) and cell.year <= 1900:
        origin = pd.Timestamp(1899, 12, 31 if pd.Timestamp(cell) < pd.Timestamp(1900, 3, 1) else 30)
        return float((pd.Timestamp(cell) - origin).total_seconds())
    return None


def as_text(cells: Iterable[Any]) -> pa.Array:
    return pa.array([_written(cell) for cell in cells], pa.large_string())


def _written(cell: Any) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
