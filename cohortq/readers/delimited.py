"""Text with cells separated by commas, semicolons, tabs, bars or spaces, as people really save it."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cohortq.common.notes import Note, information
from cohortq.errors import InputError
from cohortq.readers.large_text import LargeText
from cohortq.readers.limits import check_size
from cohortq.readers.raw import SAMPLE_ROWS, RawTable, header_rows

_SAMPLE_CHARACTERS = 5_000_000


class _Header(NamedTuple):
    names: list[str]
    other_names: list[list[str]]
    rest: str  # the text after it


class _Body(NamedTuple):
    source: pa.NativeFile
    has_quotes: bool
    ends_with_quote: bool
    breaks_added: int  # at its end


def read_delimited(text: str, notes: list[Note]) -> RawTable:
    """Every cell is read as text, so that no library's guess decides what is missing or what is a number."""
    delimiter, text = _delimiter_and_rest(text)
    if delimiter == " ":
        text = _with_single_spaces(text)
    names, other_names, text = _header(text, delimiter, notes)
    if not text or text.isspace():
        return RawTable(names, [pa.array([], pa.large_string())] * len(names), delimiter, other_names)
    source = pa.BufferReader((text + "\n").encode())
    body = _Body(source, '"' in text, text.rstrip().endswith('"'), breaks_added=1)
    return RawTable(names, _columns(body, delimiter, len(names)), delimiter, other_names)


def read_large_delimited(text: LargeText, notes: list[Note]) -> RawTable | None:
    """The same. None if its cells are lined up by spaces, which must be rewritten first."""
    delimiter, start = _delimiter_and_rest(text.start)
    if delimiter == " ":
        return None
    names, other_names, rest = _header(start, delimiter, notes)
    with text.opened_at(rest) as source:
        body = _Body(source, text.has_quotes, text.ends_with_quote, breaks_added=0)
        return RawTable(names, _columns(body, delimiter, len(names)), delimiter, other_names)


def _delimiter_and_rest(text: str) -> tuple[str, str]:
    if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):  # Excel's note of the delimiter
        return text[4], text[5:]
    return _delimiter(text), text


def _header(text: str, delimiter: str, notes: list[Note]) -> _Header:
    rows, ends = _sample(text, delimiter)
    header = header_rows(rows, notes)
    names, *other_names = (rows[k] for k in header)
    check_size(0, len(names))
    names = _with_unnamed_column(names, [row for row in rows[header.stop :] if row], delimiter, notes)
    other_names = [(row + [""] * len(names))[: len(names)] for row in other_names]
    return _Header(names, other_names, text[ends[header.stop - 1] :])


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


def _columns(body: _Body, delimiter: str, width: int) -> list[pa.Array]:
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
            body.source,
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
    if body.has_quotes and table.num_rows:
        last_cell = table.columns[-1][-1].as_py()
        breaks = last_cell.count("\n") + last_cell.count("\r")
        if breaks > body.breaks_added and not body.ends_with_quote:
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
