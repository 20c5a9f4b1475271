"""Periods built from people and their job spells."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cohortq.errors import InputError
from cohortq.study.preparation import stored_data
from cohortq.study.validation import validate

PEOPLE = "id,born,enter,leave,died\n1,1950.5,21.5,23.25,1\n2,1940,30,32,0\n"
JOBS = "id,start,end,dust,job\n1,20.5,21.5,2,miner\n1,22,22.5,4,clerk\n2,30,31,1,miner\n"


def spec(folder, people=PEOPLE, jobs=JOBS, derive=None, **options):
    (folder / "people.csv").write_text(people)
    (folder / "jobs.csv").write_text(jobs)
    return {
        "name": "jobs",
        "data": {
            "path": str(folder / "people.csv"),
            "id": "id",
            "entry": "enter",
            "exit": "leave",
            "time": "age",
            "derive": derive or {},
            "jobs": {
                "path": str(folder / "jobs.csv"),
                "start": "start",
                "end": "end",
                "rates": ["dust"],
                **options,
            },
        },
        "analyses": {"a": {"method": "cox", "event": "dead" if derive else "died", "model": "cum(dust)"}},
    }


def built(folder, *files, **options):
    return stored_data(spec(folder, *files, **options), None)


def test_periods_on_paper(tmp_path):
    frame, notes = built(tmp_path)
    assert frame[["id", "age", "dust", "at_work", "followed", "died"]].to_numpy().tolist() == [
        [1, 20, 1, 1, 0, 0],
        [1, 21, 1, 1, 1, 0],
        [1, 22, 2, 1, 1, 0],
        [1, 23, 0, 0, 1, 1],
        [2, 30, 1, 1, 1, 0],
        [2, 31, 0, 0, 1, 0],
    ]
    assert not notes


@pytest.mark.parametrize(
    ("options", "times", "dust"),
    [
        ({"scale": "entry"}, [-1, 0, 1], [2, 2, 0]),
        ({"scale": "calendar", "birth": "born"}, [1971, 1972, 1973], [2, 2, 0]),
        ({"period": 2}, [10, 11], [2, 2]),
    ],
)
def test_scales_and_lengths(tmp_path, options, times, dust):
    first = built(tmp_path, **options)[0].query("id == 1")
    assert (first.age.tolist(), first.dust.tolist()) == (times, dust)


def test_dates_give_the_periods_of_the_ages(tmp_path):
    people = "id,born,enter,leave,died\n2,1940-01-01,1970-01-01,1972-01-01,1\n"
    frame, _ = built(
        tmp_path, people, "id,start,end,dust\n2,1970-01-01,1971-03-15,5\n", scale="age", birth="born"
    )
    assert frame.age.tolist() == [30, 31]
    assert frame.dust.tolist() == pytest.approx([5, 5 * 73 / 365])


def test_a_derived_event_falls_on_the_last_row(tmp_path):
    assert built(tmp_path, derive={"dead": "died == 1"})[0].dead.tolist() == [0, 0, 0, 1, 0, 0]


def test_a_matrix_by_job_and_year(tmp_path):
    rows = "job,year,noise\nminer,1970,7\nminer,1971,10\nclerk,1972,3\n"
    (path := tmp_path / "matrix.csv").write_text(rows)
    matrix = {"path": str(path), "job": "job", "year": "year", "rates": ["noise"]}
    assert built(tmp_path, birth="born", matrix=matrix)[0].noise.tolist() == [5, 5, 1.5, 0, 7, 0]
    path.write_text(rows.replace("clerk,1972", "clerk,1973"))
    with pytest.raises(InputError, match=r"no row for 1 spell.*'clerk' in 1972"):
        built(tmp_path, birth="born", matrix=matrix)


def test_overlaps_and_spells_after_death_are_counted(tmp_path):
    frame, notes = built(tmp_path, PEOPLE, JOBS + "2,30.5,40,2,x\n1,25,26,9,x\n")
    assert frame.query("id == 2").dust.tolist() == [2, 2]
    assert [note.message.split(" job spell ")[0] for note in notes] == ["1", "1", "1"]


def test_all_problems_are_listed_at_once(tmp_path):
    with pytest.raises(InputError) as caught:
        validate(spec(tmp_path, PEOPLE + "2,1940,33,31,0\n", JOBS + "9,20,21,1,x\n1,22,21,,x\n"), None, None)
    for problem in (
        "repeated",
        "exit is not after",
        "not in the file of people",
        "ends before",
        "'dust' is missing",
    ):
        assert problem in str(caught.value)
    assert "first data row 4" in str(caught.value)


quarters = st.integers(60, 140).map(lambda n: n / 4)


@given(
    st.lists(st.tuples(quarters, quarters, st.integers(0, 9)), min_size=1, max_size=6),
    st.sampled_from([0.5, 1, 1.5]),
)
def test_no_exposure_is_made_or_lost(tmp_path_factory, spells, period):
    assume(min(min(a, b) for a, b, _ in spells) < 32)  # or the two files would seem to be on different scales
    jobs = pd.DataFrame(
        [(2, min(a, b), max(a, b), rate) for a, b, rate in spells], columns=["id", "start", "end", "dust"]
    )
    frame, _ = built(tmp_path_factory.mktemp("jobs"), PEOPLE, jobs.to_csv(index=False), period=period)
    expected = (np.maximum(np.minimum(jobs.end, 32) - jobs.start, 0) * jobs.dust).sum()
    assert frame.dust.sum() == pytest.approx(expected)


def test_a_job_with_no_end_lasts_to_the_exit_if_that_is_asked(tmp_path):
    unfinished = JOBS.replace("22,22.5", "22,")
    with pytest.raises(InputError, match="`ongoing = true`"):
        built(tmp_path, PEOPLE, unfinished)
    frame, notes = built(tmp_path, PEOPLE, unfinished, ongoing=True)
    assert list(frame.dust) == [1, 1, 4, 1, 1, 0] and "1 job spell with no end" in notes[0].message


@pytest.mark.parametrize(
    ("spell", "options", "message"),
    [
        ("1970-01-13,1971-01-13", {}, "would count calendar years"),
        ("25581,25946", {"scale": "age", "birth": "born"}, "day numbers"),
    ],
)
def test_dates_that_would_be_misunderstood(tmp_path, spell, options, message):
    people = "id,born,enter,leave,died\n1,1950-01-13,1970-01-13,1980-01-13,1\n"
    with pytest.raises(InputError, match=message):
        built(tmp_path, people, f"id,start,end,dust\n1,{spell},2\n", **options)


def test_validate_shows_ranges_and_every_level_that_looks_like_a_slip(tmp_path):
    people = "id,enter,leave,status\n1,21,24,Dead\n2,30,32,dead\n3,30,32,Alive\n4,30,32,alive\n"
    study = spec(tmp_path, people, JOBS.replace("31,1", "31,999"), {"dead": "status == 'Dead'"})
    described = validate(study, None, None).describe()
    assert "dust 0 to 999" in described and "'Alive' and 'alive'; 'Dead' and 'dead'" in described
