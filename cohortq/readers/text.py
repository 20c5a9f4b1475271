"""What a column of text means, from its own cells: numbers, yes and no, dates, or words."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.errors import counted
from cohortq.language.checker import YES_NO
from cohortq.readers.dates import as_dates
from cohortq.readers.numbers import NUMBER_LIKE, doubtful_mark, numbers_among, plain_numbers, proven_mark
from cohortq.readers.raw import MISSING
from cohortq.readers.table import Column, Words, numbers

UNCALCULATED = "#UNCALCULATED!"  # stands for a spreadsheet's formula that has no stored value
_NO_VALUE = ["#N/A", "#NULL!"]  # a lookup that found nothing, and what SPSS exports for a missing value
_ERROR_VALUE = re.compile(r"#[A-Z][A-Z/0_]*[!?]|#{5,}|Err:\d{3}|#(WERT|BEZUG|NV|ZAHL|VALEUR|NOMBRE)!?")
_RANGE = re.compile(r"[0-9]+ ?(\+|- ?[0-9]+|or more)|>=? ?[0-9]+")
_FEW_LEVELS = 12


@dataclass(frozen=True)
class Conventions:
    """What is known of how a file writes things, besides a column's own cells."""

    decimal: str | None = None
    dates: str | None = None
    delimiter: str = ""
    usual_mark: str | None = None  # the decimal mark that the file's other columns prove


def trimmed(text: pa.Array) -> pa.Array:
    """With nulls for what is missing."""
    if isinstance(text, pa.ChunkedArray):  # a chunk at a time, so that a long column is copied only once
        return pa.chunked_array(map(trimmed, text.chunks), text.type)
    return _without(pc.utf8_trim_whitespace(text), MISSING)


def in_one_piece(text: pa.Array) -> pa.Array:
    return text.cast(pa.large_string()).combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _without(text: pa.Array, labels: list[str]) -> pa.Array:
    return pc.if_else(pc.is_in(text, pa.array(labels, text.type)), None, text)


def as_words(text: pa.Array) -> Words:
    coded = pc.dictionary_encode(in_one_piece(text))
    cells = [unicodedata.normalize("NFC", cell) for cell in coded.dictionary.to_pylist()]
    position = {label: k for k, label in enumerate(sorted(set(cells)))}
    codes = np.array([*(position[cell] for cell in cells), -1], dtype=np.int64)
    return Words(codes[coded.indices.fill_null(-1).to_numpy()], list(position))


def numbers_of_labels(column: Column) -> Floats:
    """Of a column of words: NaN for each label that is no number."""
    assert isinstance(column.values, Words)
    return numbers_among(pa.array(column.values.labels, pa.large_string()), column.decimal)


def text_column(name: str, text: pa.Array, conventions: Conventions) -> Column:
    may_be_thousands = conventions.decimal == "," or (
        conventions.decimal is None and conventions.delimiter == ";"
    )
    values = None if may_be_thousands else plain_numbers(text)  # most columns need no trimming
    if values is None:
        text = trimmed(text)
        values = plain_numbers(text)
    if values is not None and not (may_be_thousands and pc.any(pc.match_substring(text, ".")).as_py()):
        return numbers(values, notes=_merged_codes(name, text, values))
    known = _without(text, _NO_VALUE)
    column = _from_words(name, as_words(known), conventions)
    if lacking := known.null_count - text.null_count:
        message = f"column '{name}' has the error value #N/A or #NULL! on {counted(lacking, 'row')}, read as missing."
        return column.noting(warning(f"{message} If a lookup failed there, mend it in the spreadsheet."))
    return column


def _merged_codes(name: str, text: pa.Array, values: Floats) -> tuple[Note, ...]:
    """Codes such as 0119 and 119 differ, but are one number."""
    begins_with_0_and_a_digit = pc.and_(pc.greater_equal(text, "00"), pc.less(text, "0:"))
    if not pc.any(begins_with_0_and_a_digit).as_py():
        return ()
    padded = pc.match_substring_regex(text, r"^0[0-9]*[1-9]").fill_null(False).to_numpy(zero_copy_only=False)
    if not padded.any() or not len(both := np.intersect1d(values[padded], values[~padded])):
        return ()
    one, other = (text[int(np.argmax((values == both[0]) & kind))].as_py() for kind in (padded, ~padded))
    message = f"column '{name}' has both '{one}' and '{other}', which are read as the same number."
    return (warning(f'{message} If they are different codes, make it "text" in [data.types].'),)


def _from_words(name: str, words: Words, conventions: Conventions) -> Column:
    if fault := _error_values(name, words):
        return Column("text", words, fault=fault)
    if all(label.casefold() in YES_NO for label in words.labels):
        return numbers(np.array([*(YES_NO[label.casefold()] for label in words.labels), np.nan])[words.codes])
    column = _with_decimal_mark(name, Column("text", words), conventions)
    values = numbers_of_labels(column)
    if not np.isnan(values).any():
        return numbers(np.append(values, np.nan)[words.codes], notes=column.notes)
    return as_dates(name, words, conventions.dates) or replace(
        column, mostly_numbers=_mostly_numbers(words, values)
    )


def _error_values(name: str, words: Words) -> str:
    errors = [label[0] in "#E" and bool(_ERROR_VALUE.fullmatch(label)) for label in words.labels]
    if not any(errors):
        return ""
    rows = words.rows_with(errors)
    if words.labels[words.codes[rows[0]]] == UNCALCULATED:
        return (
            f"column '{name}' has a formula with no stored value, or an error value, on {counted(len(rows), 'row')} "
            f"(first data row {rows[0] + 1}). Open the file in a spreadsheet, let it calculate, and save it."
        )
    return (
        f"column '{name}' has a spreadsheet's error value on {counted(len(rows), 'row')}: {words.first_with(errors)}. "
        "Mend those cells, or empty them if the value is not known."
    )


def _with_decimal_mark(name: str, column: Column, conventions: Conventions) -> Column:
    """1,234 could be above a thousand or near 1. It is read only if the delimiter and all other columns agree."""
    assert isinstance(column.values, Words)
    labels = pa.array(column.values.labels, pa.large_string())
    if mark := conventions.decimal or proven_mark(labels):
        return replace(column, decimal=mark)
    doubtful = doubtful_mark(labels, ",." if conventions.delimiter == ";" else ",")
    if doubtful is None:
        return column
    usual = conventions.usual_mark
    agrees = usual == {",": ".", ";": ","}.get(conventions.delimiter, "")
    if usual is None or not (agrees or doubtful == "."):
        return replace(column, decimal="")
    reading = "the decimal mark" if doubtful == usual else "a separator of thousands"
    message = f"in column '{name}', '{doubtful}' is read as {reading}, as in the rest of the file."
    return replace(column, decimal=usual).noting(
        warning(f"{message} Set `decimal` in [data] to confirm or change that.")
    )


def _mostly_numbers(words: Words, values: Floats) -> bool:
    """Numbers among codes must not pass for categories. But a few beside ranges are some: 0, 1, 2-4, 5+."""
    codes = [label for label, value in zip(words.labels, values.tolist(), strict=True) if value != value]
    if len(words.labels) <= _FEW_LEVELS and all(map(_RANGE.fullmatch, codes)):
        return False
    alike = np.array([bool(NUMBER_LIKE.fullmatch(label)) for label in words.labels]) | ~np.isnan(values)
    flags = np.array([label.casefold() in YES_NO for label in words.labels])
    counts = words.counts()
    most_rows = alike.any() and counts[alike | flags].sum() >= 0.5 * counts.sum()
    return bool(most_rows or alike.sum() > max(_FEW_LEVELS, len(alike) / 2))
