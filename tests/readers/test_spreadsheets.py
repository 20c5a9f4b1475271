"""Cells that a spreadsheet shows as one thing and holds as another."""

import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
import xlwt

from cohortq import InputError
from support.files import columns_of, days_of, seen


def sheet(folder, **columns):
    book = openpyxl.Workbook()
    book.active.append(["id", *columns])
    for k, row in enumerate(zip(*columns.values(), strict=True), 1):
        book.active.append([k, *row])
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#REF!", "error value on 1 row: data row 2 has '#REF!'"),
        ("#DIV/0!", "data row 2 has '#DIV/0!'"),
        ("=IF(A3>0,1,0)", r"formula with no stored value.*first data row 2"),
    ],
)
def test_a_death_is_not_lost_to_a_cell_with_no_value(tmp_path, cell, message):
    path = sheet(tmp_path, died=[0, cell, 1], age=[50, 60, 70])
    with pytest.raises(InputError, match=message):
        seen(path, {"dead": "not isna(died) and died == 1"})
    assert seen(path, {"old": "age > 55"})[0].old.tolist() == [0, 1, 1]


def test_an_error_value_in_the_old_format(tmp_path):
    book = xlwt.Workbook()
    cells = book.add_sheet("Cohort")
    for k, row in enumerate([("id", "died"), (1, 0), (2,), (3, 1)]):
        for column, value in enumerate(row):
            cells.write(k, column, value)
    cells.row(2).set_cell_error(1, "#REF!")
    book.save(tmp_path / "data.xls")
    assert "data row 2 has '#REF!'" in columns_of(tmp_path / "data.xls")["died"].fault


def test_an_error_value_in_opendocument(tmp_path):
    def text(word, more=""):
        return (
            f'<table:table-cell office:value-type="string" {more}><text:p>{word}</text:p></table:table-cell>'
        )

    def number(value):
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    error = text("#DIV/0!", 'table:formula="of:=1/0" office:string-value="" calcext:value-type="error"')
    rows = [text("id") + text("died"), number(1) + number(0), number(2) + error, number(3) + number(1)]
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        content = f'<office:document-content {spaces}><table:table table:name="S">{body}</table:table>'
        archive.writestr("content.xml", content + "</office:document-content>")
    assert "data row 2 has '#DIV/0!'" in columns_of(tmp_path / "data.ods")["died"].fault


@pytest.mark.parametrize("eight", [timedelta(hours=8), time(8)])
def test_32_hours_are_not_8(tmp_path, eight):
    column = columns_of(sheet(tmp_path, shift=[eight, timedelta(hours=32), None]))["shift"]
    assert column.unit == "hours"
    np.testing.assert_equal(column.values, [8, 32, np.nan])


def test_dates_that_excel_turned_round_are_refused(tmp_path):
    """The original had 05/03/1990 and 25/03/1990, and Excel expected the month first."""
    path = sheet(tmp_path, hired=[datetime(1990, 5, 3), "25/03/1990", datetime(1991, 11, 2), "30/01/1992"])
    with pytest.raises(InputError, match="exchanged their day and month"):
        seen(path, {"since": "hired - 1990"})


def test_dates_of_which_some_were_typed_as_text_are_read(tmp_path):
    path = sheet(tmp_path, hired=[datetime(1990, 5, 23), "25/03/1990"])
    assert days_of(columns_of(path)["hired"]) == ["1990-05-23", "1990-03-25"]


def test_a_date_less_a_day_number_needs_its_type(tmp_path):
    path = sheet(tmp_path, born=[18264, 18629], hired=[datetime(1990, 1, 1), datetime(1990, 1, 1)])
    with pytest.raises(InputError, match="date:excel"):
        seen(path, {"age": "hired - born"})
    assert seen(path, {"age": "hired - born"}, types={"born": "date:excel"})[0].age.tolist() == [40, 39]
