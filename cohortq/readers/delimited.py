"""Text with cells separated by commas, semicolons, tabs, bars or spaces, as people really save it."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cohortq.common.notes import Note, information
from cohortq.errors import InputError
from cohortq.readers.limits import check_size
from cohortq.readers.raw import SAMPLE_ROWS, RawTable, header_rows

_SAMPLE_CHARACTERS = 5_000_000


def read_delimited(text: str, notes: list[Note]) -> RawTable:
    """Every cell is read as text, so that no library's guess decides what is missing or what is a number."""
    if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):  # Excel's note of the delimiter
        delimiter = text[4]
        text = text[5:]
    else:
        delimiter = _delimiter(text)
    if delimiter == " ":
        text = _with_single_spaces(text)
    rows, ends = _sample(text, delimiter)
    header = header_rows(rows, notes)
    names, *other_names = (rows[k] for k in header)
    check_size(0, len(names))
    names = _with_unnamed_column(names, [row for row in rows[header.stop :] if row], delimiter, notes)
    other_names = [(row + [""] * len(names))[: len(names)] for row in other_names]
    columns = _columns(text[ends[header.stop - 1] :], delimiter, len(names))
    return RawTable(names, columns, delimiter, other_names)


def _sample(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and where in the text each ends."""
    stream = io.StringIO(text[:_SAMPLE_CHARACTERS], newline="")
    escape = "\\" if delimiter == " " else None  # as R's write.table has it
    rows = []
    ends = []
    try:
        for row in islice(
            csv.reader(iter(stream.readline, ""), delimiter=delimiter, escapechar=escape), SAMPLE_ROWS
        ):
            rows.append(row)
            ends.append(stream.tell())
    except csv.Error:
        pass
    return rows, ends


def _delimiter(text: str) -> str:
    """The one that most rows are cut alike by. Decimal commas cut rows too, but never the column names."""

    def evidence(mark: str) -> tuple[int, bool, int]:
        start = _with_single_spaces(text[:200_000]) if mark == " " else text
        widths = [len(row) for row in _sample(start, mark)[0] if len(row) > 1]
        rows, width = max(((rows, width) for width, rows in Counter(widths).items()), default=(0, 0))
        lacks_a_name = mark != "," and widths[:1] == [width - 1]
        return rows + lacks_a_name, mark != " ", width

    return max("|\t;, ", key=evidence)


def _with_single_spaces(text: str) -> str:
    """Runs of spaces line columns up, unless they are in quotes."""
    if not re.search(r"  |^ | \r?$", text, re.MULTILINE):
        return text
    return re.sub(r'("(?:[^"\\\n]|\\.)*")|^ +| +(?=\r?$)|( ) +', r"\1\2", text, flags=re.MULTILINE)


def _with_unnamed_column(
    names: list[str], rows: list[list[str]], delimiter: str, notes: list[Note]
) -> list[str]:
    """Where every row has one cell more: an empty last one, or the row names that R's write.table puts first."""
    if not rows or any(len(row) != len(names) + 1 for row in rows):
        return names
    if not any(row[-1].strip() for row in rows):
        return [*names, ""]
    if delimiter != "," and len({row[0] for row in rows}) == len(rows):
        notes.append(
            information(
                "each row has one cell more than there are column names: "
                "the first is taken for R's row names, and left out."
            )
        )
        return ["", *names]
    return names


def _columns(body: str, delimiter: str, width: int) -> list[pa.Array]:
    if not body.strip():
        return [pa.array([], pa.large_string())] * width
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(delimiter, "").strip():
            return "skip"
        ragged.append(row)
        return "error"

    positions = [str(k) for k in range(width)]
    parsing = pyarrow.csv.ParseOptions(
        delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
    )
    parsing.escape_char = "\\" if delimiter == " " else False
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=positions, use_threads=False, block_size=1 << 24),
            parsing,
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(positions, pa.string())),
        )
    except MemoryError:
        raise
    except pa.ArrowException as error:
        if not ragged:
            raise InputError(f"this is not a CSV file ({error}). Save the data as CSV or Parquet.") from None
        raise InputError(
            f"data row {ragged[0].number} has {ragged[0].actual_columns} cells, but there are {width} column "
            f"names: {ragged[0].text[:60]!r}. Mend or remove it, and quote any cell that holds the delimiter."
        ) from None
    if '"' in body and table.num_rows:
        if table.columns[-1][-1].as_py().count("\n") > 1 and not body.rstrip().endswith('"'):
            raise InputError(
                f"data row {table.num_rows} opens a quotation mark that is never closed. Close it."
            )
        for column in table.columns:
            _refuse_swallowed_rows(column, delimiter, width)
    return list(table.columns)


def _refuse_swallowed_rows(column: pa.ChunkedArray, delimiter: str, width: int) -> None:
    """Two stray quotation marks make one cell of all between them. It then has a whole row's delimiters a line."""
    for row in pc.indices_nonzero(pc.match_substring_regex(column, r"[\r\n]")).to_pylist():
        cell = column[row].as_py()
        breaks = len(re.findall(r"[\r\n]+", cell))
        surplus = cell.count(delimiter) - breaks * (width - 1)
        if width > 1 and (surplus == 0 or (surplus > 0 and breaks > 2)):
            raise InputError(
                f"data row {row + 1} opens a quotation mark that is closed only {breaks:,} rows later, so those rows "
                f"would be lost: {cell[:40]!r}. Remove the stray marks, or quote that cell and double its own."
            )
