"""Excel's and OpenDocument's sheets.

Calamine reads the values. It gives an empty cell for an error value, and for a formula that was never calculated, so
those are looked for apart.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from cohortq.common.notes import Note
from cohortq.readers.frames import from_objects
from cohortq.readers.limits import check_bytes, check_size
from cohortq.readers.raw import SAMPLE_ROWS, RawTable, chosen_sheet, header_rows
from cohortq.readers.text import UNCALCULATED
from cohortq.spec.schema import Source

_MOST_CELLS = 200_000_000  # up to a sheet's last row and column, for all of which calamine makes room
_Unreadable = Iterator[tuple[int, int, str]]  # row, column, and what to put there


def read_spreadsheet(content: bytes, kind: str, options: Source, notes: list[Note]) -> RawTable:
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive is not None:
        _check_archive(archive, len(content))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    sheet = chosen_sheet(filled, options.sheet, "sheets with data")
    rows: list[list[Any]] = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    if archive is None:
        unreadable = _in_xls(content, sheet)
    elif "content.xml" in archive.namelist():
        unreadable = _in_ods(archive, sheet)
    else:
        unreadable = _in_xlsx(archive, sheet)
    width = len(rows[0])
    for row, column, text in unreadable:
        if column < width:
            rows += [[""] * width for _ in range(row + 1 - len(rows))]
            rows[row][column] = text
    rows = rows[next(k for k, row in enumerate(rows) if any(cell != "" for cell in row)) :]
    header = header_rows([list(map(_name, row)) for row in rows[:SAMPLE_ROWS]], notes)
    names, *other_names = ([_name(cell) for cell in rows[k]] for k in header)
    body = rows[header.stop :]
    columns = [from_objects([row[k] for row in body], unit_of_durations="hours") for k in range(width)]
    return RawTable(names, columns, other_names=other_names)


def _name(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _check_archive(archive: zipfile.ZipFile, packed: int) -> None:
    check_bytes(sum(member.file_size for member in archive.infolist()), packed)
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            xml = archive.read(name)
            # Cells that only have a format take no room.
            cells = re.findall(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>', xml)
            columns = max(
                (_column_number(letters) for letters in {letters for letters, _ in cells}), default=0
            )
            check_size(max((int(row) for _, row in cells), default=0), columns + 1, _MOST_CELLS)


def _column_number(letters: bytes) -> int:
    """From 0."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _local(name: str) -> str:
    """Without its XML namespace."""
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _in_xlsx(archive: zipfile.ZipFile, sheet: str) -> _Unreadable:
    sheets = map(_attributes, ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"))
    relation = next(listed["id"] for listed in sheets if listed["name"] == sheet)
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(listed.attrib["Target"] for listed in relations if listed.get("Id") == relation)
    xml = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    if not re.search(rb"""t=["']e["']|<(\w+:)?f[ >/]""", xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _local(element.tag) != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element.iterfind("{*}c"):
            place = cell.get("r", "").rstrip("0123456789").encode()
            column = _column_number(place) if place else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield row, column, value or "#VALUE!"
            elif cell.find("{*}f") is not None and not value and cell.get("t") not in ("str", "inlineStr"):
                yield row, column, UNCALCULATED
        element.clear()


def _in_xls(content: bytes, sheet: str) -> _Unreadable:
    import xlrd

    cells = xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO()).sheet_by_name(
        sheet
    )
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code.get(cells.cell_value(row, column), "#VALUE!")


def _in_ods(archive: zipfile.ZipFile, sheet: str) -> _Unreadable:
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table")
    row = 0
    for element in next(table for table in tables if _attributes(table).get("name") == sheet).iterfind(
        ".//{*}table-row"
    ):
        rows = int(_attributes(element).get("number-rows-repeated", 1))
        column = 0
        for cell in element:
            kinds = [value for name, value in cell.attrib.items() if _local(name) == "value-type"]
            columns = int(_attributes(cell).get("number-columns-repeated", 1))
            shown = "".join(cell.itertext()).strip()
            if "error" in kinds or ("formula" in _attributes(cell) and not kinds and not len(cell)):
                check_size(rows, columns, _MOST_CELLS)
                text = shown if shown.startswith("#") else "#VALUE!" if kinds else UNCALCULATED
                yield from ((row + i, column + j, text) for i in range(rows) for j in range(columns))
            column += columns
        row += rows
