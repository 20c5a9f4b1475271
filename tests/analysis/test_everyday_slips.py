"""Specs of rates and of a study's design, as somebody who misread the manual would write them."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cohortq import InputError
from support.studies import SPELLS, analyse, noted, people, pick, spec, warned

FRAME = people(600).assign(age=lambda f: 40 + f.id % 20, sex=lambda f: f.id % 2, family=lambda f: f.id // 10)
TABLE = pd.DataFrame(product(range(40, 75), [0, 1]), columns=["age", "sex"]).assign(rate=110)
AGE = {"scales": {"age": "age + t"}}
BANDS = {"method": "rates", **AGE, "cuts": {"age": [40, 50, 60]}}
SPLIT = SPELLS | {"split": [3, 6]}
MEANS = {"method": "standardization", "outcome": "z", "strategies": {"no": {"a": 0}}, "subgroups": "sex"}


def smr(table=TABLE, scales=AGE, **keys):
    return {
        "method": "rates",
        **scales,
        "expected": {"table": table.to_dict("list"), "rate": "rate", "per": 1000, **keys},
    }


def study(shape, options):
    analysis = {"method": "cox", **({} if "outcome" in options else {"event": "event"}), **options}
    return {"data": shape, "analyses": {"it": analysis}}


MEN = TABLE.query("sex == 1").rename(columns={"sex": "gender"})
HALVES = {"id": "id", "exit": "halves", "derive": {"halves": "2 * time"}}
IN_HALVES = {"scales": {"age": "age + t / 2"}}


@pytest.mark.parametrize(
    ("shape", "slip", "mended", "words"),
    [
        (SPELLS, smr(scales={}), smr(), "'age' is matched with the data's"),
        (SPELLS, smr(TABLE.query("not 50 < age < 60")), smr(), "from 50 to 60 is wider"),
        (
            SPELLS,
            smr(TABLE.query("age < 55"), beyond="last"),
            smr(TABLE.query("age < 55"), beyond=["age"]),
            "past the table's end",
        ),
        (SPELLS, smr(MEN), smr(MEN, match=[]), "for one value of 'gender'"),
        (
            HALVES,
            smr(TABLE.assign(rate=40), IN_HALVES),
            smr(TABLE.assign(rate=40), IN_HALVES, per=2000),
            "Check the units",
        ),
        (SPELLS, BANDS | {"scales": {"age": "age + time"}}, BANDS, "reads the exit 'time'"),
        (SPLIT | {"derive": {"now": "age + t"}}, BANDS | {"scales": {"age": "now"}}, BANDS, "lags behind"),
        (SPELLS, BANDS | {"model": "cut(age, [55])"}, BANDS | {"model": "cut(age, [50])"}, "against 55"),
        (SPELLS, BANDS | {"model": "I(age > 50)"}, BANDS | {"model": "I(50 <= age)"}, "against 50"),
        (SPLIT, {"model": "a + a:I(t > 3)"}, {"model": "a + a:I(t >= 3)"}, "against 3"),
        (SPLIT | {"derive": {"late": "a * (t >= 4)"}}, {"model": "a + late"}, {"model": "a"}, "against 4"),
        (
            SPELLS | {"cluster": "family"},
            {"model": "a + C(family)"},
            {"model": "a"},
            "and a term of the model",
        ),
        (SPELLS, {"model": "a", "e_value": "rare"}, {"model": "a", "e_value": "common"}, "have the outcome"),
        (
            {"entry": "zero", "exit": "time", "derive": {"zero": "0"}},
            {"model": "a", "recurrent": True},
            {"model": "a"},
            "nobody has a second row",
        ),
        (
            SPELLS,
            {"method": "linear", "outcome": "event", "model": "a"},
            {"method": "linear", "outcome": "z", "model": "a"},
            "ignores person-time",
        ),
        (
            SPELLS,
            MEANS | {"outcome": "event", "model": "a * sex"},
            MEANS | {"model": "a * sex"},
            "ignores person-time",
        ),
        (SPELLS, MEANS | {"model": "a + sex"}, MEANS | {"model": "a * sex"}, "no product of 'sex'"),
    ],
)
def test_a_slip_gets_a_warning_and_its_mend_none(shape, slip, mended, words):
    assert words in warned(FRAME, study(shape, slip))
    assert warned(FRAME, study(shape, mended)) == ""


def test_beyond_one_scale_leaves_the_other_checked():
    table = pd.DataFrame(product([40, 45], [0, 2]), columns=["age", "since"]).assign(rate=100)
    options = smr(table, {"scales": {"age": "age + t", "since": "t"}}, beyond=["age"])
    with pytest.raises(InputError, match=r"scales\.since: .*past the table's end at 4"):
        noted(FRAME, study(SPELLS, options))


def test_a_rate_that_was_withheld_is_named():
    table = TABLE.astype({"rate": str})
    table.loc[7, "rate"] = ".."
    with pytest.raises(InputError, match=r"row 8 has '\.\.'"):
        noted(FRAME, study(SPELLS, smr(table)))


@pytest.mark.parametrize("condition", ["event == 1 or sex == 1", "(event == 1 or sex == 1) and t >= 0"])
def test_a_condition_on_the_event_selects_whole_spells_when_they_are_split(condition):
    whole = analyse(FRAME, SPELLS, model="a + z", where="event == 1 or sex == 1")
    assert_allclose(pick(analyse(FRAME, SPLIT, model="a + z", where=condition), "hr"), pick(whole, "hr"))
    assert_allclose(
        pick(analyse(FRAME, SPLIT | {"where": condition}, model="a + z"), "hr"), pick(whole, "hr")
    )


@pytest.mark.parametrize("method", ["cox", "rates"])
def test_a_dose_that_the_exit_cuts_short_gets_a_warning(tmp_path, method):
    random = np.random.default_rng(0)
    frame = FRAME.assign(start=0.0, end=FRAME.time - FRAME.event * random.random(len(FRAME)))
    frame.assign(left=20, dust=random.uniform(1, 3, len(frame)))[["id", "start", "left", "dust"]].to_csv(
        tmp_path / "jobs.csv", index=False
    )
    jobs = {"path": str(tmp_path / "jobs.csv"), "start": "start", "end": "left", "rates": ["dust"]}
    shape = {"id": "id", "entry": "start", "exit": "end", "time": "year", "jobs": jobs}
    assert "cut it short" in warned(frame, spec(shape, method=method, model="cum(dust)"))
    assert "cut it short" not in warned(frame, spec(shape, method=method, model="cum(dust, lag=1)"))


def test_a_key_of_the_design_in_an_analysis_is_sent_to_the_data():
    with pytest.raises(InputError, match=r"'cluster'\. It belongs in \[data\]"):
        analyse(FRAME, SPELLS, model="a", cluster="family")


def test_a_cause_of_death_is_found_by_the_start_of_its_code():
    codes = np.array(["C34.1", "C34.9", "C33", "I21.0"])[FRAME.id % 4]
    frame = FRAME.assign(icd=pd.Series(codes).where(FRAME.event == 1))

    def deaths(test):
        shape = SPELLS | {"derive": {"lung": f"not isna(icd) and {test}"}}
        return pick(analyse(frame, shape, method="rates", event="lung"), "events")

    assert deaths("startswith(icd, ['C33', 'C34', 'C39'])") == FRAME.event[FRAME.id % 4 < 3].sum()
    assert deaths("startswith(icd, 'C34')") == FRAME.event[FRAME.id % 4 < 2].sum()
    for test, words in (
        ("icd == 'C34'", r"write startswith\(icd, 'C34'\)"),
        ("startswith(icd, 'c34')", "never starts"),
    ):
        with pytest.raises(InputError, match=words):
            deaths(test)
