"""Periods built from one row a person, with a column for each visit."""

import numpy as np
import pandas as pd
import pytest

from cohortq import InputError
from support.files import saved, seen
from support.studies import PERIODS, analyse, workers

WIDE = "id,left,died,bmi_1990,bmi_1992,job_1990,job_1992\n1,1993.5,1,20,22,miner,clerk\n2,1993,0,30,,clerk,\n"
NAN = np.nan


def built(folder, text=WIDE, data=None, **wide):
    data = {"exit": "left"} if data is None else data
    return seen(saved(folder, text), id="id", time="year", wide={"columns": ["bmi", "job"], **wide}, **data)


def test_periods_on_paper(tmp_path):
    frame, notes = built(tmp_path)
    assert frame.id.tolist() == [1, 1, 1, 1, 2, 2, 2]
    assert frame.year.tolist() == [1990, 1991, 1992, 1993, 1990, 1991, 1992]
    assert frame.died.tolist() == [0, 0, 0, 1, 0, 0, 0]
    assert frame.visit.tolist() == [1, 0, 1, 0, 1, 0, 0]
    np.testing.assert_equal(frame.bmi.to_numpy(), [20, NAN, 22, NAN, 30, NAN, NAN])
    assert not notes


def test_a_value_is_carried_forward_only_if_asked(tmp_path):
    frame, notes = built(tmp_path, carry=["job", "bmi"])
    assert frame.bmi.tolist() == [20, 20, 22, 22, 30, 30, 30]
    assert frame.job.tolist() == ["miner", "miner", *["clerk"] * 5]
    assert "'bmi' is carried forward on 4 rows, for 2 periods at most" in notes


def test_a_period_may_be_the_time_between_visits(tmp_path):
    frame, _ = built(tmp_path, period=2)
    assert frame.year.tolist() == [995, 996, 995, 996]
    np.testing.assert_equal(frame.bmi.to_numpy(), [20, 22, 30, NAN])


@pytest.mark.parametrize(
    ("rows", "test", "holds"),
    [
        ("Yes,No\n2,No,Unknown", "s == 'Yes'", [1, 0, 0, 0]),
        ("011,011\n2,162,V10", "s == '011'", [1, 1, 0, 0]),
        ('"1,234","1,500"\n2,"0,5","2,100"', "1 < s < 2", [1, 1, 0, 0]),
    ],
)
def test_a_cell_means_the_same_at_every_visit(tmp_path, rows, test, holds):
    path = saved(tmp_path, f"id,s1,s2\n1,{rows}\n")
    assert seen(path, {"y": test}, id="id", time="t", wide={"columns": "s"})[0].y.tolist() == holds


def test_a_wide_file_gives_the_results_of_its_long_one():
    long = workers()
    wide = long.pivot(index=["id", "z"], columns="t", values=["a", "sick", "event"])
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    shape = PERIODS | {"wide": {"columns": ["a", "sick", "event"]}}
    model = "cum(a) + lag(sick) + z"
    pd.testing.assert_frame_equal(
        analyse(wide.reset_index(), shape, model=model), analyse(long, PERIODS, model=model)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["bim"]}, "no column like 'bim_1990'.*bmi"),
        ({"columns": ["bmi_1990"]}, "no column like"),
        ({"carry": ["weight"]}, "not in `columns`"),
        ({"period": 5}, "'bmi_1992' is not at a multiple of 5"),
        ({"data": {}}, "'died' is one column, so it needs the time"),
        ({"text": WIDE.replace("1993.5", "3.5").replace("1993", "3")}, "Give them on one scale"),
        ({"text": WIDE.replace("\n2,", "\n1,")}, "Keep one row a person"),
        ({"text": WIDE.replace("job_1992", "bmi1992")}, "are the same visit"),
    ],
)
def test_misunderstandings(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        built(tmp_path, **options)
