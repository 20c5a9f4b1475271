"""Stata's, SAS's and SPSS's files. What they declare missing is missing, and a labelled column keeps its numbers."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cohortq.common.notes import Note, warning
from cohortq.errors import InputError
from cohortq.readers.display_formats import from_sas, from_spss, from_stata
from cohortq.readers.frames import as_text
from cohortq.readers.limits import check_size
from cohortq.readers.numbers import from_single_precision
from cohortq.readers.raw import Cells, RawTable
from cohortq.readers.table import Column
from cohortq.spec.schema import Source


def read_statistical(content: bytes, kind: str, options: Source, notes: list[Note]) -> RawTable:
    import pyreadstat

    readers: dict[str, Any] = {
        ".dta": pyreadstat.read_dta,
        ".sas7bdat": pyreadstat.read_sas7bdat,
        ".xpt": pyreadstat.read_xport,
    }
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"data{kind}")).write_bytes(content)

        def read(encoding: str | None) -> Any:
            reader = readers.get(kind, pyreadstat.read_sav)
            described = reader(str(copy), encoding=encoding, metadataonly=True)[1]
            check_size(described.number_rows or 0, described.number_columns)
            return reader(str(copy), encoding=encoding, disable_datetime_conversion=True)

        frame, described = _in_some_encoding(read, content, kind, options.encoding, notes)
    names = list(frame.columns)
    labels = {name: label for name, label in described.column_names_to_labels.items() if label}
    return RawTable(names, [_cells(name, frame.pop(name), described, kind) for name in names], labels=labels)


def _in_some_encoding(
    read: Callable[[str | None], Any], content: bytes, kind: str, given: str | None, notes: list[Note]
) -> Any:
    """Stata before version 14 declares none, and other programs write UTF-8 into its files. Later ones may be wrong."""
    undeclared = kind == ".xpt" or (kind == ".dta" and not re.search(rb"<release>(11[89]|12)", content[:40]))
    attempts: list[str | None] = [given] if given else [None, "utf-8", "cp1252", "latin1"]
    if undeclared and not given:
        # The library would drop a last byte that is no UTF-8, so the text is tested here.
        contents = read("latin1")
        text = _all_text(*contents).encode("latin1")
        if text.isascii():
            return contents
        is_utf8 = "\ufffd" not in text.decode("utf-8", "replace")
        attempts = ["utf-8"] if is_utf8 else ["cp1252", "latin1"]
    for encoding in attempts:
        try:
            contents = read(encoding)
        except Exception as error:
            if isinstance(error, InputError) or not (
                isinstance(error, UnicodeError) or _is_about_encoding(error)
            ):
                raise
            continue
        if encoding in ("cp1252", "latin1") and not given:
            notes.append(
                warning(
                    "its text is not in the usual encoding, and was read as Western European. "
                    "If letters look wrong, set `encoding`."
                )
            )
        return contents
    raise InputError(
        f"its text cannot be read as {given or 'any usual encoding'}. Set `encoding`, such as utf-8 or cp1251."
    )


def _all_text(frame: Any, described: Any) -> str:
    strings = [name for name, storage in described.readstat_variable_types.items() if storage == "string"]
    cells = [cell for name in strings for cell in frame[name].dropna().unique()]
    labels = [label for by_value in described.variable_value_labels.values() for label in by_value.values()]
    return " ".join([*frame.columns, *cells, *labels, ""])


def _is_about_encoding(error: Exception) -> bool:
    return any(words in str(error) for words in ("encoding", "character set", "byte sequence"))


def _cells(name: str, series: Any, described: Any, kind: str) -> Cells:
    storage = described.readstat_variable_types[name]
    if storage == "string":
        return as_text(series.astype(object).where(series.notna(), None))
    values = series.to_numpy(dtype=float, na_value=np.nan)
    if storage == "float":
        values = from_single_precision(values)
    display = described.original_variable_types.get(name) or ""
    if kind == ".dta":
        column = from_stata(name, values, display)
    else:
        column = from_sas(values, display) if kind in (".sas7bdat", ".xpt") else from_spss(values, display)
    return with_value_labels(column, described.variable_value_labels.get(name, {}))


def with_value_labels(column: Column, labels: Mapping[Any, Any]) -> Column:
    """`labels` are by value. A label that two values share cannot stand for either."""
    texts = [str(label).strip() for label in labels.values()]
    uses = Counter(texts)
    by_label = {
        text: float(value)
        for value, text in zip(labels, texts, strict=True)
        if not isinstance(value, str) and value == value and uses[text] == 1
    }
    return replace(column, value_labels=by_label) if column.kind == "number" else column
