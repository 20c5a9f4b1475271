"""A file as people really save it gives the clean file's table."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cohortq.errors import InputError
from cohortq.study.preparation import stored_data

CLEAN = "id,years,died,dose,town\n1,2.5,1,1234.5,Malmö\n2,10,0,,Köln\n3,7.25,1,0.5,Malmö\n4,1,0,-3,\n"
FRAME = pd.DataFrame(
    {
        "id": [1.0, 2, 3, 4],
        "years": [2.5, 10, 7.25, 1],
        "died": [1.0, 0, 1, 0],
        "dose": [1234.5, np.nan, 0.5, -3],
        "town": ["Malmö", "Köln", "Malmö", None],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
REFERENCE = Path(__file__).parents[1] / "reference"


def read(path, **options):
    analysis = {"method": "cox", "event": "died", "model": "dose + town"}
    data = {"path": str(path), "id": "id", "exit": "years", **options}
    return stored_data({"name": "files", "data": data, "analyses": {"a": analysis}}, None)


def assert_clean(path, **options):
    frame, notes = read(path, **options)
    for name in ("id", "years", "died", "dose"):
        np.testing.assert_array_equal(frame[name].astype(float), FRAME[name])
    assert frame.town.astype(object).fillna("").tolist() == FRAME.town.fillna("").tolist()
    return " ".join(map(str, notes))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


TEXTS = {
    "clean": (CLEAN, ""),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), ""),
    "windows code page": (CLEAN.encode("cp1252"), "1252"),
    "crlf": (CLEAN.replace("\n", "\r\n"), ""),
    "cr": (CLEAN.replace("\n", "\r"), ""),
    "no last line end": (CLEAN.rstrip(), ""),
    "decimal commas": (EUROPEAN, ""),
    "thousands beside decimal commas": (EUROPEAN.replace("1234,5", "1.234,5"), ""),
    "thousands beside decimal points": (CLEAN.replace("1234.5", '"1,234.5"'), ""),
    "excel's sep line": ("sep=;\n" + EUROPEAN, ""),
    "title": ("Plant cohort, 2019\n\n" + CLEAN, "1 line above"),
    "title with empty cells": ("Plant cohort,,,,\n" + CLEAN, "1 line above"),
    "empty rows": (CLEAN.replace("\n3", "\n\n,,,,\n3") + ",,,,\n\n", "2 rows with every cell empty"),
    "case and spaces": (CLEAN.replace("years,died", " Years ,DIED"), "'DIED' as 'died'"),
    "rows in any order": ("\n".join(CLEAN.splitlines()[k] for k in (0, 3, 1, 4, 2)), ""),
    "yes and no": (CLEAN.replace("5,1,", "5,Yes,").replace(",0,", ",no,"), ""),
    "true and false": (CLEAN.replace("5,1,", "5,TRUE,").replace(",0,", ",FALSE,"), ""),
    "NA": (CLEAN.replace(",,", ",NA,"), ""),
    "a point for missing": (CLEAN.replace(",,", ",.,"), ""),
    "combining accents": (CLEAN.replace("Malmö", "Malmo\u0308", 1), ""),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_it_is_saved(saved, form):
    content, note = TEXTS[form]
    notes = assert_clean(saved(content))
    assert note in notes if note else not notes


@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files_whole_and_cut_short(saved, suffix, pack):
    content = pack.compress(CLEAN.replace(",", "\t").encode())
    assert_clean(saved(content, f"data.tsv.{suffix}"))
    with pytest.raises(InputError, match=f"data.tsv.{suffix}.*damaged"):
        read(saved(content[:-12], f"data.tsv.{suffix}"))


WRITERS = {
    "parquet": lambda path: FRAME.to_parquet(path),
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2),
    "dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(FRAME, str(path), variable_value_labels={"died": {1: "dead"}}),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, str(path)),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files_of_other_programs(tmp_path, kind):
    WRITERS[kind](path := tmp_path / f"data.{kind}")
    assert_clean(path)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("name", ["clean.rds", "clean.RData", "clean.sas7bdat"])
def test_files_saved_from_r(name):
    assert_clean(REFERENCE / name)


def test_one_of_several_sheets_or_files_must_be_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        FRAME.head(1).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Cohort", index=False)
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        archive.writestr("readme.txt", "Hello")
        archive.writestr("data.csv", CLEAN)
    for name, sheet in (("book.xlsx", "Cohort"), ("both.zip", "data.csv")):
        with pytest.raises(InputError, match=f"`sheet`.*{sheet}"):
            read(tmp_path / name)
        assert_clean(tmp_path / name, sheet=sheet)


def test_leading_zeros_keep_people_apart(saved):
    frame, _ = read(saved(CLEAN.replace("\n1,", "\n007,").replace("\n2,", "\n7,")))
    assert sorted(frame.id) == ["007", "3", "4", "7"]


@pytest.mark.parametrize(("decimal", "dose"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_needs_the_option(saved, decimal, dose):
    path = saved('id,years,died,dose,town\n1,2,1,"1,234",a\n2,3,0,"2,500",b\n')
    with pytest.raises(InputError, match="`decimal`"):
        read(path, derive={"twice": "2 * dose"})
    assert read(path, decimal=decimal)[0].dose[0] == dose


@pytest.mark.parametrize(("order", "day"), [("day_first", 31), ("month_first", 1)])
def test_an_ambiguous_date_needs_the_option(saved, order, day):
    path = saved("id,years,died,hired\n1,2,1,01/02/1990\n2,3,0,03/04/1991\n")
    with pytest.raises(InputError, match="`dates`"):
        read(path, derive={"since": "hired - 1990"})
    assert read(path, dates=order)[0].hired[0] == pytest.approx(1990 + day / 365)


@pytest.mark.parametrize("date", ["1990-02-13", "13/02/1990", "02/13/1990", "13FEB1990", "13.02.1990"])
def test_a_date_that_reads_one_way(saved, date):
    assert read(saved(f"id,years,died,hired\n1,2,1,{date}\n"))[0].hired[0] == pytest.approx(1990 + 43 / 365)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,20.75,1,1232,\n", "data row 5 begins with 'Total'"),
        (CLEAN.encode() + b"5,1,0,1,\xff\n", "line 6 is not UTF-8"),
        (CLEAN.replace("-3", "3-").replace("0.5", "0.5-"), "'dose' holds numbers, except on 2 rows"),
    ],
)
def test_what_would_be_misread_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(content), derive={"twice": "2 * dose"})


@pytest.mark.parametrize(
    ("dates", "order", "message"),
    [
        (("22/06/40", "23/06/41"), None, "2 rows cannot be read: data row 1 has '22/06/40'"),
        (("22-Jun-40", "23-Jun-41"), "day_first", "years of four digits"),
        (("22/06/1940", "22/06/1941", "22/06/0040"), None, "data row 3 has '22/06/0040'"),
        (("22/06/1940", "31/02/1980"), "day_first", "data row 2 has '31/02/1980'"),
        (("22/06/1940", "22/06/1941", "present"), None, "data row 3 has 'present'"),
        (("22/06/1940", "06/22/1941"), None, "day first in some dates and the month first in others"),
        (("01/06/1940", "22/06/1941"), "month_first", "row 2 has '22/06/1941'. Set `dates` to .day_first"),
    ],
)
def test_a_date_that_cannot_be_read_is_named(saved, dates, order, message):
    path = saved("id,years,died,hired\n" + "".join(f"{k},2,1,{date}\n" for k, date in enumerate(dates)))
    with pytest.raises(InputError, match=message):
        read(path, derive={"since": "hired - 1990"}, dates=order)


@pytest.mark.parametrize("date", ["2015-12-31", "31/12/2015"])
def test_a_date_in_an_expression_is_not_arithmetic(saved, date):
    with pytest.raises(InputError, match="Write a date in years"):
        read(saved(CLEAN), derive={"early": f"years < {date}"})
