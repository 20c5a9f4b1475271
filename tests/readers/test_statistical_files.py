"""What Stata, SAS, SPSS and R declare of a column reaches the model.

The counts are worked out here from each program's origin: 1 January 1960 for Stata and SAS, 14 October 1582 for SPSS.
"""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cohortq import InputError
from support.files import columns_of, days_of, seen
from support.studies import SPELLS, analyse, noted, people, pick, spec

REFERENCE = Path(__file__).parents[1] / "reference"
DAYS = (date(1992, 7, 1) - date(1960, 1, 1)).days
SPSS_SECONDS = (date(1992, 7, 1) - date(1582, 10, 14)).days * 86_400
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def written(folder, kind, values, display):
    path = folder / f"data.{kind}"
    WRITERS[kind](pd.DataFrame({"id": [1.0, 2], "x": values}), str(path), variable_format={"x": display})
    return path


@pytest.mark.parametrize(
    ("kind", "display", "count"),
    [
        *(("dta", form, DAYS) for form in ("%td", "%tdDD/NN/CCYY", "%-tdMonth_dd,_CCYY", "%d", "%dD_m_Y")),
        ("dta", "%tcCCYY-NN-DD_HH:MM", DAYS * 86_400_000),
        ("dta", "%tC", DAYS * 86_400_000 + 17_000),  # the 17th leap second was the night before
        ("dta", "%tw", 32 * 52 + 26),
        ("dta", "%tmMon_CCYY", 32 * 12 + 6),
        ("dta", "%tq", 32 * 4 + 2),
        ("dta", "%th", 32 * 2 + 1),
        *(
            ("xpt", form, DAYS)
            for form in ("DATE9", "DDMMYY10", "MMDDYYS8", "YYMMDD10", "MONYY7", "WORDDATE18")
        ),
        *(("xpt", form, DAYS * 86_400) for form in ("DATETIME20", "E8601DT19", "DTDATE9")),
        *(
            ("sav", form, SPSS_SECONDS)
            for form in ("DATE11", "ADATE10", "EDATE10", "SDATE10", "DATETIME20", "MOYR8")
        ),
    ],
)
def test_a_display_format_makes_a_count_a_date(tmp_path, kind, display, count):
    column = columns_of(written(tmp_path, kind, [count, np.nan], display))["x"]
    assert days_of(column) == ["1992-07-01", None]
    assert column.values[0] == 1992 + 182 / 366


@pytest.mark.parametrize(
    ("kind", "display"), [("dta", "%ty"), ("dta", "%9.0g"), ("xpt", "BEST12"), ("sav", "F8.0")]
)
def test_other_formats_leave_a_number_alone(tmp_path, kind, display):
    column = columns_of(written(tmp_path, kind, [1992.0, 3], display))["x"]
    assert (column.kind, column.values.tolist()) == ("number", [1992, 3])


@pytest.mark.parametrize(
    ("kind", "display", "an_hour"),
    [
        ("sav", "TIME8", 3600),
        ("sav", "DTIME11", 3600),
        ("xpt", "TIME8", 3600),
        ("dta", "%tcHH:MM", 3_600_000),
    ],
)
def test_32_hours_are_not_8(tmp_path, kind, display, an_hour):
    frame, notes = seen(written(tmp_path, kind, [8.0 * an_hour, 32.0 * an_hour], display))
    assert frame.x.tolist() == [8, 32]
    assert "'x' is a duration, and is read in hours" in notes


def test_a_business_calendar_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match="business calendar"):
        seen(written(tmp_path, "dta", [1.0, 2], "%tbplant"), {"twice": "2 * x"})


def test_statas_months_serve_as_periods(tmp_path):
    path = tmp_path / "data.dta"
    frame = pd.DataFrame({"id": [1.0, 1, 2], "month": [390.0, 391, 391]})
    pyreadstat.write_dta(frame, str(path), variable_format={"month": "%tm"})
    assert seen(path, id="id", time="month")[0].month.tolist() == [390, 391, 391]


@pytest.mark.parametrize("kind", ["dta", "parquet"])
def test_single_precision_gives_the_decimal_that_was_typed(tmp_path, kind):
    frame = pd.DataFrame({"dust": np.array([0.1, 0.3, 0.100001, 2**24 + 2], dtype=np.float32)})
    (frame.to_stata if kind == "dta" else frame.to_parquet)(path := tmp_path / f"data.{kind}")
    frame, _ = seen(path, {"above": "dust > 0.1"})
    assert frame.dust.tolist() == [0.1, 0.3, 0.100001, 2**24 + 2]
    assert frame.above.tolist() == [0, 1, 1, 1]


def test_what_spss_declares_missing_is_missing(tmp_path):
    ranges = {"x": [-9, {"lo": 97, "hi": 99}]}
    pyreadstat.write_sav(
        pd.DataFrame({"id": [1, 2, 3], "x": [5.0, -9, 98]}), str(tmp_path / "data.sav"), missing_ranges=ranges
    )
    np.testing.assert_equal(columns_of(tmp_path / "data.sav")["x"].values, [5, np.nan, np.nan])


@pytest.mark.parametrize("encoding", ["utf-8", "latin1"])
def test_an_old_stata_file_in_either_encoding(tmp_path, encoding):
    path = tmp_path / "data.dta"
    pd.DataFrame({"town": ["Malm??", "Lund"]}).to_stata(path, version=114)
    path.write_bytes(path.read_bytes().replace(b"??", "ö".encode(encoding).ljust(2, b"\0")))
    assert columns_of(path)["town"].values.labels == ["Lund", "Malmö"]


@pytest.mark.parametrize("name", ["typed.rds", "typed-version-2.rds", "workspace.RData"])
def test_the_classes_of_r(name):
    """tests/reference/files.R made them. The workspace also holds a fitted model and a compiled function."""
    columns = columns_of(REFERENCE / name)
    ids = columns["id"].values
    assert [ids.labels[code] for code in ids.codes] == ["9007199254740993", "9007199254740992", "3", "4"]
    assert days_of(columns["born"]) == ["1950-01-01", "1952-07-02", None, "1969-12-31"]
    for in_some_zone in ("hired", "left", "seen"):
        np.testing.assert_equal(columns[in_some_zone].values, [1990, 1992.5, np.nan, 2000])
    assert (columns["off"].unit, columns["off"].values[1]) == ("weeks", 32)
    assert columns["plant"].kind == "category"
    assert columns["smoker"].missing.tolist() == [False, False, True, False]
    np.testing.assert_equal(columns["pay"].values, [10, np.nan, np.nan, 98])
    assert columns["sex"].value_labels == {"Male": 1, "Female": 2}
    assert columns["y.time"].values.tolist() == [2.5, 10, 7.25, 1]
    assert columns["y.status"].values.tolist() == [1, 0, 1, 0]
    assert columns["z"].values.tolist() == [-1, -1, 1, 1]
    assert "'y.time'" in columns["y"].fault and "list" in columns["visits"].fault


def test_a_factor_of_numbers_is_a_category_that_still_equals_them():
    frame = people().assign(plant=lambda f: f.id % 3 + 1)
    as_factor = frame.astype({"plant": "category"})
    for as_written, meant in [("plant", "C(plant)"), ("I(plant == 1)", "I(plant == 1)")]:
        pd.testing.assert_frame_equal(
            analyse(as_factor, SPELLS, model=as_written), analyse(frame, SPELLS, model=meant)
        )


@pytest.fixture
def labelled(tmp_path):
    frame = people().assign(school=lambda f: f.id % 3 + 1.0, died=lambda f: 2 - f.event)
    labels = {"school": {1: "Primary", 2: "Secondary", 3: "College"}, "died": {1: "Dead", 2: "Living"}}
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), variable_value_labels=labels)
    return {**SPELLS, "path": str(tmp_path / "data.sav")}


@pytest.mark.parametrize(
    ("by_label", "by_number"),
    [
        ("C(school, ref='College')", "C(school, ref=3)"),
        ("where(school == 'Primary', 'College', school)", "where(school == 1, 3, school)"),
        ("I(school in ['Primary', 'College'])", "I(school != 2)"),
    ],
)
def test_a_value_label_stands_for_its_number(labelled, by_label, by_number):
    one, other = (noted(None, spec(labelled, model=model))[0] for model in (by_label, by_number))
    np.testing.assert_array_equal(pick(one, "hr"), pick(other, "hr"))


def test_labelled_values_as_a_straight_line_are_warned_of(labelled):
    assert "For a category, write C(school)" in noted(None, spec(labelled, model="school"))[1]
    assert not noted(None, spec(labelled, model="I(school)"))[1]


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"model": "I(school == 'Colege')"}, "never 'Colege'.*College"),
        ({"model": "a + i.school"}, r"C\(school\)"),
    ],
)
def test_hints_are_true(labelled, options, hint):
    with pytest.raises(InputError, match=hint):
        noted(None, spec(labelled, **options))


def test_no_word_is_guessed_to_be_the_event():
    with pytest.raises(InputError, match="'Deceased', 'Living'") as refusal:
        analyse(people().assign(event=lambda f: np.take(["Living", "Deceased"], f.event)), SPELLS, model="a")
    assert "== 'Living'" not in str(refusal.value)
