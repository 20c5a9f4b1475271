"""What a reader gives: columns that are still text, and those whose type the format has declared."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pyarrow as pa

from cohortq.common.notes import Note, information
from cohortq.errors import InputError, counted, suggest
from cohortq.readers.table import Column

SAMPLE_ROWS = 60
MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null"]
_MOST_HEADER_ROWS = 3
_FIGURES = re.compile(r"[-+\u2212]?[.,]?[0-9][0-9\s.,:/TZ+-]*([eE][-+]?[0-9]+)?")  # a number or a date


@dataclass(frozen=True)
class Factor:
    """Text that its program holds as a category."""

    text: pa.Array
    first_level: str | None


Cells: TypeAlias = pa.Array | Factor | Column


@dataclass
class RawTable:
    names: list[str]
    columns: list[Cells]
    delimiter: str = ""
    other_names: list[list[str]] = field(default_factory=list)  # from further rows of column names
    labels: dict[str, str] = field(default_factory=dict)  # by name: what the file says that a column is


def header_rows(rows: Sequence[Sequence[str]], notes: list[Note]) -> range:
    """From the first row that is about as full as the fullest. What stands above it is a title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError("the file is empty. It needs a row of column names, then the data.")
    top = next(k for k, count in enumerate(filled) if count > max(filled) / 2)
    if title := sum(map(bool, filled[:top])):
        notes.append(
            information(f"{counted(title, 'line')} above the column names taken for a title, and left out.")
        )
    end = top + 1
    while end < min(top + _MOST_HEADER_ROWS, len(rows) - 1) and _names_the_columns(
        rows[end], rows[end + 1 :]
    ):
        shown = ", ".join(f"'{cell.strip()[:20]}'" for cell in rows[end] if cell.strip())[:80]
        notes.append(information(f"a further row of column names or units is left out of the data: {shown}."))
        end += 1
    return range(top, end)


def _names_the_columns(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether it has no figure at all, and words above most of the columns of figures."""
    cells = [cell.strip() for cell in row]
    if any(map(_FIGURES.fullmatch, cells)):
        return False
    of_figures = []
    for k, cell in enumerate(cells):
        known = [other[k].strip() for other in below if len(other) > k and other[k].strip() not in MISSING]
        if known and sum(bool(_FIGURES.fullmatch(value)) for value in known) >= max(
            len(known) - 1, 0.6 * len(known)
        ):
            of_figures.append(cell)
    words = [cell for cell in of_figures if cell not in MISSING]
    alike = len(set(words)) == 1 and len(words) == len(of_figures)  # as in a person with "unknown" throughout
    return len(words) >= max(2, len(of_figures) / 3) and not alike


def chosen_sheet(names: list[str], sheet: str | None, what: str) -> str:
    if not names:
        raise InputError(f"it has no {what}. Check that this is the right file.")
    if sheet is None and len(names) == 1:
        return names[0]
    if sheet not in names:
        raise InputError(f"it has {len(names)} {what}. Name one as `sheet`. {suggest(sheet or '', names)}")
    return str(sheet)
