"""Reading a data file into a DataFrame. `table` then settles what each column means."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cohortq.encoding import decode, read_bytes
from cohortq.errors import InputError, located

_UNPACK: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_OTHER_FORMATS = (
    ".xlsx",
    ".xls",
    ".ods",
    ".dta",
    ".sas7bdat",
    ".xpt",
    ".sav",
    ".rds",
    ".rdata",
    ".rda",
    ".zip",
)


def read_file(path: Path) -> pd.DataFrame:
    with located(str(path)):
        content = read_bytes(path)
        if path.suffix.lower() in _OTHER_FORMATS:
            raise InputError(f"{path.suffix} files cannot be read. Save the data as CSV or Parquet.")
        try:
            if content.startswith(b"PAR1"):
                return pd.read_parquet(io.BytesIO(content))
            for mark, unpack in _UNPACK.items():
                if content.startswith(mark):
                    content = unpack(content)
        except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
            raise InputError(f"the file is damaged or cut short ({error}). Copy or save it again.") from None
        return _read_delimited(decode(content))


def _read_delimited(text: str) -> pd.DataFrame:
    """Every cell is read as text, so that no library's guess decides what is missing or what is a number."""
    text = text.lstrip("\r\n")
    first = text[:1_000_000].splitlines()[0] if text.strip() else ""
    if not first:
        raise InputError("the file is empty. It needs a row of column names, then the data.")
    delimiter = max(",;\t|", key=lambda mark: len(next(csv.reader([first], delimiter=mark))))
    if first.lower().startswith("sep=") and len(first) == 5:  # Excel's note of the delimiter
        delimiter, text = first[4], text[5:].lstrip("\r\n")
    header = next(csv.reader(io.StringIO(text[:1_000_000], newline=None), delimiter=delimiter), [])
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(delimiter, "").strip():
            return "skip"
        ragged.append(row)
        return "error"

    positions = [str(k) for k in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(codecs.encode(text + "\n")),
            pyarrow.csv.ReadOptions(column_names=positions, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(positions, pa.string())),
        )
    except pa.ArrowException as error:
        if not ragged:
            raise InputError(f"this is not a CSV file ({error}). Save the data as CSV or Parquet.") from None
        row = ragged[0]
        raise InputError(
            f"data row {row.number - 1} has {row.actual_columns} cells, but the first line names "
            f"{row.expected_columns}: {row.text[:60]!r}. The first line must hold the column names, with no "
            "title above it; quote any cell that holds the delimiter."
        ) from None
    last = table.column(table.num_columns - 1)[-1].as_py()
    if last.count("\n") > 1 and not text.rstrip().endswith(
        '"'
    ):  # an open quote swallows the rest of the file
        raise InputError(
            f"data row {table.num_rows - 1} opens a quotation mark that is never closed. Close it."
        )
    frame = table.slice(1).to_pandas(strings_to_categorical=True)
    frame.columns = header
    return frame
