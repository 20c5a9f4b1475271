"""Tables as CSV, JSON, Parquet or Excel, at full precision."""

import csv
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import pyarrow.parquet

from cohortq.errors import InputError

_EXCEL_ROWS = 1_048_575
_FIRST_COLUMNS = (["scenario"], ["analysis"], ["study_id", "study"])


def _records(frame: pd.DataFrame) -> Iterator[list[Any]]:
    """Missing values are None, and whole times are integers."""
    time = frame.columns.get_loc("time") if "time" in frame and frame["time"].dtype.kind == "f" else None
    for row in frame.itertuples(index=False, name=None):
        cells = [None if cell is pd.NA or cell != cell else _plain(cell) for cell in row]
        if time is not None and cells[time] is not None and cells[time] % 1 == 0:
            cells[time] = int(cells[time])
        yield cells


def _plain(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) else cell


def _as_text(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell


def write_csv(frame: pd.DataFrame, out: TextIO) -> None:
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_as_text, frame.columns))
    for row in _records(frame):
        writer.writerow(map(_as_text, row))


def write_json(frame: pd.DataFrame, out: TextIO) -> None:
    """A list of objects, one a line. JSON has no infinity, but 1e999 is read as it."""

    def encoded(cell: Any) -> str:
        return {math.inf: "1e999", -math.inf: "-1e999"}.get(cell) or json.dumps(cell)

    out.write("[")
    for k, row in enumerate(_records(frame)):
        pairs = (f"{encoded(name)}: {encoded(cell)}" for name, cell in zip(frame.columns, row, strict=True))
        out.write(f"{',' if k else ''}\n{{{', '.join(pairs)}}}")
    out.write("\n]\n")


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) > _EXCEL_ROWS:
        raise InputError(f"Excel cannot hold {len(frame):,} rows. Filter them, or write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if value in (None, "") or (not isinstance(value, str) and math.isfinite(value)):
            return None if value == "" else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        text.data_type = "s"  # never a formula, whatever it begins with
        return text

    sheet.append([cell(name) for name in frame.columns])
    for row in _records(frame):
        sheet.append([cell(value) for value in row])
    book.save(path)


def _holds_results(path: Path) -> bool:
    """A slip must not overwrite the study's data."""
    names: list[str] = []
    with suppress(Exception):  # whatever cannot be read is not ours
        if path.suffix.lower() == ".xlsx":
            names = list(map(str, pd.read_excel(path, nrows=0, engine="calamine").columns))
        elif path.suffix.lower() == ".parquet":
            names = pyarrow.parquet.read_schema(path).names
        else:
            with path.open(encoding="utf-8") as file:
                start = file.read(100)
            names = ["analysis"] if start.split() == ["[", "]"] else re.findall(r"[^\W\d]\w*", start)
    return any(names[: len(first)] == first for first in _FIRST_COLUMNS)


def write_file(frame: pd.DataFrame, path: Path, *, replace: bool = True) -> None:
    """The format follows the name. An earlier file is replaced only once the new one is whole."""
    kind = path.suffix.lower()
    if kind not in (".csv", ".json", ".parquet", ".xlsx"):
        raise InputError(f"{path}: end the name in .csv, .json, .parquet or .xlsx.")
    if not replace and path.exists():
        raise InputError(f"{path} exists. Choose another name, or remove it.")
    if path.is_file() and path.stat().st_size and not _holds_results(path):
        raise InputError(f"{path} exists, and is not a table of results. Choose another name, or remove it.")
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            if kind == ".parquet":
                frame.to_parquet(draft, index=False)
            elif kind == ".xlsx":
                _write_excel(frame, draft)
            else:
                with draft.open("w", encoding="utf-8", newline="") as out:
                    (write_csv if kind == ".csv" else write_json)(frame, out)
            os.replace(draft, path)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another place.") from None
