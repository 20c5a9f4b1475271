"""Reading a data file into a DataFrame. `table` then settles what each column means."""

import bz2
import gzip
import io
import lzma
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from cohortq.data.delimited import find_header, read_delimited
from cohortq.encoding import decode, read_bytes
from cohortq.errors import InputError, located, suggest
from cohortq.notes import Note
from cohortq.spec.schema import Source

_UNPACK: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_PACKED = (".gz", ".bz2", ".xz")


def read_file(path: Path, options: Source, notes: list[Note]) -> pd.DataFrame:
    """Whatever had to be assumed, or was left out, is added to `notes`."""
    with located(str(path)):
        content, kind = read_bytes(path), path.suffix.lower()
        try:
            if kind in _PACKED or content.startswith(b"\x1f\x8b"):
                content = next(
                    (unpack(content) for mark, unpack in _UNPACK.items() if content.startswith(mark)), content
                )
                kind = Path(path.stem).suffix.lower() if kind in _PACKED else kind
            if kind == ".zip":
                kind, content = _unzip(content, options)
            if content.startswith(b"PAR1"):
                return pd.read_parquet(io.BytesIO(content))
            if kind in _READERS:
                return _READERS[kind](content, kind, options, notes)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library has errors of its own
            raise InputError(
                f"the file is damaged or cut short, or is not what its name says ({error}). Save it again."
            ) from None
        return read_delimited(decode(content, options.encoding, notes), notes)


def _choose(names: list[str], options: Source, what: str) -> str:
    if options.sheet is None and len(names) == 1:
        return names[0]
    if options.sheet not in names:
        raise InputError(
            f"it has {len(names)} {what}. Name one as `sheet`. {suggest(options.sheet or '', names)}"
        )
    return str(options.sheet)


def _unzip(content: bytes, options: Source) -> tuple[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        name = _choose(
            [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name],
            options,
            "files",
        )
        return Path(name).suffix.lower(), archive.read(name)


def _spreadsheet(content: bytes, _: str, options: Source, notes: list[Note]) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    rows: list[list[Any]] = book.get_sheet_by_name(_choose(filled, options, "sheets with data")).to_python()
    top = find_header([[str(cell) for cell in row] for row in rows[:60]], notes)
    return pd.DataFrame(
        rows[top + 1 :], columns=[str(cell) for cell in rows[top]], dtype=object
    ).infer_objects()


def _statistical(content: bytes, kind: str, options: Source, notes: list[Note]) -> pd.DataFrame:
    """A column with value labels keeps its numbers, which is what its users' own programs see."""
    import pyreadstat

    readers: dict[str, Any] = {
        ".dta": pyreadstat.read_dta,
        ".sas7bdat": pyreadstat.read_sas7bdat,
        ".xpt": pyreadstat.read_xport,
    }
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"data{kind}")).write_bytes(content)
        return readers.get(kind, pyreadstat.read_sav)(str(copy), encoding=options.encoding)[0]


def _r(content: bytes, kind: str, options: Source, notes: list[Note]) -> pd.DataFrame:
    from rdata import conversion, parser

    def dates(days: Any, _: Any) -> Any:
        return pd.to_datetime(
            pd.array(days, dtype="Float64").to_numpy(float, na_value=float("nan")), unit="D"
        )

    with warnings.catch_warnings(action="ignore"):  # about classes, such as a tibble's, that change no value
        parsed = parser.parse_data(content, extension=kind if kind == ".rds" else ".rda")
        found = conversion.convert(
            parsed,
            {**conversion.DEFAULT_CLASS_MAP, "Date": dates},
            default_encoding=options.encoding or "utf-8",
        )
    frames = {
        str(name): item
        for name, item in (found if isinstance(found, dict) else {"": found}).items()
        if isinstance(item, pd.DataFrame)
    }
    return frames[_choose(list(frames), options, "data frames")].reset_index(drop=True)


_READERS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), _spreadsheet),
    **dict.fromkeys((".dta", ".sas7bdat", ".xpt", ".sav", ".zsav"), _statistical),
    **dict.fromkeys((".rds", ".rdata", ".rda"), _r),
}
