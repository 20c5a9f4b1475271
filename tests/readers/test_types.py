"""Each column of a text file or a DataFrame has one type, which [data.types] can change."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cohortq
from cohortq import InputError
from cohortq.readers.stored import Damaged, from_parquet, to_parquet
from cohortq.study.preparation import prepare_study
from support.files import columns_of, days_of, saved, seen
from support.studies import SPELLS, analyse, people, spec, table_of


def with_column(folder, *cells):
    return saved(folder, "id,x\n" + "".join(f'{k},"{cell}"\n' for k, cell in enumerate(cells, 1)))


@pytest.mark.parametrize(
    "cell",
    [
        "13FEB1990:18:00:00",
        "1990-02-13 18:00:00.000",
        "1990-02-13T18:00:00Z",
        "1990-02-13 18:00:00+09:00",
        "1990-02-13 18:00:00 UTC",
        "2/13/1990 6:00:00 PM",
        "Feb 13 1990  6:00PM",
        "February 13, 1990 6:00 pm",
        "Tuesday, 13th February 1990 18:00",
        "13-Feb-1990 18:00",
    ],
)
def test_dates_as_programs_and_people_write_them(tmp_path, cell):
    assert columns_of(with_column(tmp_path, cell))["x"].values[0] == pytest.approx(
        1990 + 43.75 / 365, abs=1e-9
    )


def test_dates_of_eight_digits_are_not_subtracted_as_numbers(tmp_path):
    path = saved(tmp_path, "id,born,died\n1,19491231,19900101\n2,19500101,19900101\n")
    with pytest.raises(InputError, match="date:%Y%m%d"):
        seen(path, {"age": "died - born"})
    types = dict.fromkeys(("born", "died"), "date:%Y%m%d")
    assert seen(path, {"age": "years(born, died)"}, types=types)[0].age.tolist() == [40 + 1 / 365, 40]


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        ("date", "19900213"),
        ("date:%d%m%Y", "13021990"),
        ("date:%m|%d|%Y", "02|13|1990"),
        ("date:excel", "32917"),
        ("date:sas", "11001"),
    ],
)
def test_a_dates_format_can_be_given(tmp_path, kind, cell):
    assert days_of(columns_of(with_column(tmp_path, cell, ""), types={"x": kind})["x"]) == [
        "1990-02-13",
        None,
    ]


@pytest.mark.parametrize(
    ("types", "cells", "message"),
    [
        ({"y": "number"}, ["1"], "there is no column 'y'"),
        ({"x": "factor"}, ["1"], "category"),
        ({"x": "number"}, ["low", "high"], "none of it is a number"),
        ({"x": "date:%d/%m/%y"}, ["13/02/90"], "a year of four digits"),
        ({"x": "date"}, ["12", "13"], "Give a format"),
        ({"x": "date:%Y%m%d"}, ["19900213", "19900231"], "data row 2 has '19900231'"),
        ({"x": "date:excel"}, ["19900213"], "data row 1 would be in the year"),
        ({"x": "date:excel"}, ["1990-02-13"], "is for day numbers"),
    ],
)
def test_a_type_that_does_not_fit(tmp_path, types, cells, message):
    with pytest.raises(InputError, match=message):
        seen(with_column(tmp_path, *cells), types=types)


def test_a_number_that_loses_its_codes_says_so(tmp_path):
    frame, notes = seen(with_column(tmp_path, "1.5", "<LOD", "2"), types={"x": "number"})
    np.testing.assert_equal(frame.x.to_numpy(), [1.5, np.nan, 2])
    assert "no number on 1 row, and is missing there: data row 2 has '<LOD'" in notes


def test_codes_that_become_one_number_are_warned_of(tmp_path):
    assert "both '0119' and '119'" in seen(with_column(tmp_path, "0119", "119", "1629"))[1]
    assert not seen(with_column(tmp_path, "01", "02", "10", "0.5"))[1]
    levels = table_of(pd.DataFrame({"x": pd.Categorical(["01", "02", "1", "10"])})).columns["x"].values
    assert levels.labels == ["01", "02", "1", "10"]


def test_a_date_that_is_a_code_is_warned_of(tmp_path):
    assert "in the year 9999 on 1 row" in seen(with_column(tmp_path, "1990-01-01", "9999-12-31"))[1]


@pytest.mark.parametrize(
    ("held", "listed", "dust"),
    [
        ("7.10", ["7.1", "7.10", "X1"], 2),
        ("011", ["11", "011", "X1"], 2),
        ("11", ["12", "011"], 2),
        ("7.1", ["7.10"], 1),
    ],
)
def test_a_job_is_looked_up_as_it_is_written(tmp_path, held, listed, dust):
    rows = "".join(f"{job},{k}\n" for k, job in enumerate(listed, 1))
    matrix = {
        "path": str(saved(tmp_path, f"job,dust\n{rows}", "matrix.csv")),
        "job": "job",
        "rates": ["dust"],
    }
    spells = saved(tmp_path, f"id,start,end,job\n1,20,22,{held}\n", "jobs.csv")
    jobs = {"path": str(spells), "start": "start", "end": "end", "matrix": matrix}
    path = saved(tmp_path, "id,enter,leave,died\n1,20,22,1\n")
    assert (
        seen(path, id="id", entry="enter", exit="leave", time="age", jobs=jobs)[0].dust.tolist() == [dust] * 2
    )


def test_text_keeps_leading_zeros(tmp_path):
    assert seen(with_column(tmp_path, "011", "11"), {"tb": "x == '011'"}, types={"x": "text"})[
        0
    ].tb.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("cells", "expression", "values"),
    [
        (["162", "V10", "410", "250"], "x in ['162', 'V10']", [1, 1, 0, 0]),
        (["162", "V10", "410", "250"], "x == 162", [1, 0, 0, 0]),
        (["162", "V10", "410", "250"], "isnumber(x) and x >= 140 and x < 240", [1, 0, 0, 0]),
        (["1.5", "<LOD", "2", "4"], "where(x == '<LOD', 0.25, x)", [1.5, 0.25, 2, 4]),
    ],
)
def test_numbers_among_codes(tmp_path, cells, expression, values):
    assert seen(with_column(tmp_path, *cells), {"y": expression})[0].y.tolist() == values


def test_a_code_is_refused_where_its_number_is_needed(tmp_path):
    with pytest.raises(InputError, match="data row 2 has 'V10'"):
        seen(with_column(tmp_path, "162", "V10", "410"), {"cancer": "x >= 140 and x < 240"})


def test_a_stage_with_a_letter_is_a_category_when_asked():
    frame = people().assign(stage=lambda f: np.take(["1", "2", "3a"], f.id % 3))
    by_c = analyse(frame, SPELLS, model="C(stage)")
    assert sorted(by_c.query("quantity == 'hr'").term) == ["stage[2]", "stage[3a]"]
    pd.testing.assert_frame_equal(
        analyse(frame, SPELLS | {"types": {"stage": "category"}}, model="stage"), by_c
    )


def test_one_column_of_choices_does_not_set_the_decimal_mark(tmp_path):
    path = saved(tmp_path, 'id,choices,hours\n1,"1,2","2,891"\n2,"2,3","1,040"\n')
    with pytest.raises(InputError, match="`decimal`"):
        seen(path, {"twice": "2 * hours"})
    assert seen(path, decimal=".")[0].hours.tolist() == [2891, 1040]


def test_stray_quotation_marks_do_not_swallow_rows(tmp_path):
    rows = ["id,died,comment", '1,0,"tall', "2,1,none", "3,1,none", '4,0,6 ft 2"', "5,0,none"]
    with pytest.raises(
        InputError, match="data row 1 opens a quotation mark that is closed only 3 rows later"
    ):
        seen(saved(tmp_path, "\n".join(rows)))
    assert len(seen(saved(tmp_path, 'id,died,comment\n1,0,"two\nlines"\n2,1,none\n'))[0]) == 2


@pytest.mark.parametrize(
    "text",
    [
        '"id" "dose" "job"\n"a" 1 0.5 "rock driller"\n"b" 2 NA "clerk"\n',
        'id  dose  job\n 1   0.5  "rock driller"\n 2    NA  clerk\n',
        "id,dose,job\nPerson,mg a day,Title\n1,0.5,rock driller\n2,,clerk\n",
        "Person,Dose in mg,Title\nid,dose,job\n1,0.5,rock driller\n2,,clerk\n",
        "id,dose,job,note,note\n1,0.5,rock driller,a,b\n2,,clerk,c,d\n",
    ],
    ids=["write.table", "lined up", "units below", "descriptions above", "an unused name twice"],
)
def test_layouts_of_text(tmp_path, text):
    frame, _ = seen(saved(tmp_path, text), {"twice": "2 * dose", "driller": "job == 'rock driller'"}, id="id")
    np.testing.assert_equal(frame[["id", "twice", "driller"]].to_numpy(float), [[1, 1, 1], [2, np.nan, 0]])


def test_a_name_that_two_columns_have_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match="two columns are named 'x'"):
        seen(saved(tmp_path, "id,x,x\n1,2,3\n"), {"twice": "2 * x"})


@pytest.mark.parametrize("ids", [["007", "008"], ["9007199254740992", "9007199254740993"], ["1.10", "1.1"]])
def test_ids_come_out_as_they_went_in(tmp_path, ids):
    assert set(seen(saved(tmp_path, "id,x\n" + "".join(f"{id},1\n" for id in ids)), id="id")[0].id) == set(
        ids
    )


def test_jobs_are_matched_on_every_digit(tmp_path):
    one, other = 12345678901234567, 12345678901234568
    path = saved(tmp_path, f"id,enter,leave,died\n{one},20,21,1\n{other},20,21,0\n")
    spells = saved(tmp_path, f"id,start,end,dust\n{other},20,21,5\n{one},20,21,2\n", "jobs.csv")
    jobs = {"path": str(spells), "start": "start", "end": "end", "rates": ["dust"]}
    frame, _ = seen(path, id="id", entry="enter", exit="leave", time="age", jobs=jobs)
    assert dict(zip(frame.id, frame.dust, strict=True)) == {str(one): 2, str(other): 5}


@pytest.mark.parametrize(
    "changed",
    [lambda f: f.set_index("id"), lambda f: f.assign(time=pd.to_timedelta(f.time, unit="D"))],
    ids=["the id is the index", "the exit is a timedelta"],
)
def test_dataframes_as_pandas_users_keep_them(changed):
    pd.testing.assert_frame_equal(
        analyse(changed(people()), SPELLS, model="a"), analyse(people(), SPELLS, model="a")
    )


def test_validate_shows_each_columns_type():
    frame = people().assign(
        born=pd.Timestamp("1950-01-01"),
        site=lambda f: f.group.astype("category"),
        lead=lambda f: f.z.astype(str).mask(f.id == 3, "<LOD"),
    )
    shown = prepare_study(spec(SPELLS, model="a"), data=frame).describe()
    for line in (
        "number: id, z, a, time, event",
        "date: born",
        "category: site",
        "text: group",
        "and codes: lead",
    ):
        assert line in shown


cells = st.lists(st.floats() | st.text(max_size=4) | st.dates() | st.none(), min_size=2, max_size=2)


@given(st.lists(cells, min_size=1, max_size=4))
def test_any_table_is_stored_with_its_meaning(columns):
    frame = pd.DataFrame({f"c{k}": pd.Series(column, dtype=object) for k, column in enumerate(columns)})
    table = table_of(frame.assign(id=[1, 2], plant=pd.Categorical([3, 1], [3, 1])))
    content = to_parquet(table)
    assert from_parquet(content, table.content_hash).digests == table.digests
    only = from_parquet(content, table.content_hash, ["plant"]).columns
    assert [(name, column.kind, column.first_level) for name, column in only.items()] == [
        ("plant", "category", "3")
    ]
    with pytest.raises(Damaged):
        from_parquet(content, table_of(frame.assign(id=[1, 3])).content_hash)


def test_a_long_chain_of_derived_columns():
    derive = {f"z{k}": f"z{k - 1 if k else ''} + 1" for k in range(1500)}
    chained = cohortq.analyze(people(), spec(SPELLS | {"derive": derive}, model="z1499"))
    np.testing.assert_allclose(chained.estimate, analyse(people(), SPELLS, model="z").estimate)
    with pytest.raises(InputError, match="2000"):
        analyse(people(), SPELLS | {"derive": {f"z{k}": "1" for k in range(2001)}}, model="z")
