"""Text with cells separated by commas, semicolons, tabs or bars, as people really save it."""

import csv
import io
from collections import Counter
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cohortq.errors import InputError, counted
from cohortq.notes import Note, information

_SAMPLE_ROWS = 60


def find_header(rows: list[list[str]], notes: list[Note]) -> int:
    """The first row that is about as full as the fullest. What stands above it is a title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError("the file is empty. It needs a row of column names, then the data.")
    top = next(k for k, count in enumerate(filled) if count > max(filled) / 2)
    if title := sum(map(bool, filled[:top])):
        notes.append(
            information(f"{counted(title, 'line')} above the column names taken for a title, and left out.")
        )
    return top


def _sample(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and where in the text each ends."""
    stream, rows, ends = io.StringIO(text[:500_000], newline=""), [], []
    try:
        for row in islice(csv.reader(iter(stream.readline, ""), delimiter=delimiter), _SAMPLE_ROWS):
            rows.append(row)
            ends.append(stream.tell())
    except csv.Error:
        pass
    return rows, ends


def _delimiter(text: str) -> str:
    """The one that most rows are cut alike by. Decimal commas cut rows too, but never the column names."""

    def evidence(mark: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in _sample(text, mark)[0] if len(row) > 1)
        return max(((rows, width) for width, rows in widths.items()), default=(0, 0))

    return max(",;\t|"[::-1], key=evidence)


def read_delimited(text: str, notes: list[Note]) -> pd.DataFrame:
    """Every cell is read as text, so that no library's guess decides what is missing or what is a number."""
    if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):  # Excel's note of the delimiter
        delimiter, text = text[4], text[5:]
    else:
        delimiter = _delimiter(text)
    rows, ends = _sample(text, delimiter)
    top = find_header(rows, notes)
    header, body = rows[top], text[ends[top] :]
    if not body.strip():
        return pd.DataFrame(columns=header)
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(delimiter, "").strip():
            return "skip"
        ragged.append(row)
        return "error"

    positions = [str(k) for k in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=positions, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(positions, pa.string())),
        )
    except pa.ArrowException as error:
        if not ragged:
            raise InputError(f"this is not a CSV file ({error}). Save the data as CSV or Parquet.") from None
        raise InputError(
            f"data row {ragged[0].number} has {ragged[0].actual_columns} cells, but there are {len(header)} column "
            f"names: {ragged[0].text[:60]!r}. Mend or remove it, and quote any cell that holds the delimiter."
        ) from None
    if table.num_rows and table.columns[-1][-1].as_py().count("\n") > 1 and not body.rstrip().endswith('"'):
        raise InputError(f"data row {table.num_rows} opens a quotation mark that is never closed. Close it.")
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    frame.columns, frame.attrs["delimiter"] = header, delimiter
    return frame
