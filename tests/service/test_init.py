import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cohortq.study.preparation import prepare_study
from cohortq.study.starter.starting import first_spec
from support.studies import people, workers

PEOPLE = people()
ENTERED = pd.Timestamp("2001-03-01") + pd.to_timedelta(PEOPLE.id, "D")
FILES = {
    "as in R's survival": (
        PEOPLE.assign(status=PEOPLE.event + 1, trt=PEOPLE.a + 1).drop(columns=["event", "a"]),
        {"id": "id", "exit": "time", "derive": {"event": "status == 2", "exposed": "trt == 2"}},
    ),
    "a column of censoring, and an exposure with gaps": (
        PEOPLE.assign(censored=1 - PEOPLE.event, a=PEOPLE.a.where(PEOPLE.id > 5)).drop(columns="event"),
        {"id": "id", "exit": "time", "where": "not isna(a)", "derive": {"event": "censored == 0"}},
    ),
    "dates and words": (
        pd.DataFrame(
            {
                "Patient ID": "p" + PEOPLE.id.astype(str),
                "Entry date": ENTERED,
                "Exit date": ENTERED + pd.to_timedelta(90 * PEOPLE.time, "D"),
                "Vital status": np.where(PEOPLE.event, "Dead", "Living"),
                "Smoker": np.where(PEOPLE.a, "it's so", "hardly"),
                "Z #score": PEOPLE.z,
            }
        ),
        {
            "id": "Patient ID",
            "exit": "months",
            "derive": {
                "months": "12 * years(`Entry date`, `Exit date`)",
                "event": "`Vital status` == 'Dead'",
                "exposed": """Smoker == "it's so\"""",
            },
        },
    ),
    "periods": (workers(staggered=False), {"id": "id", "time": "t", "derive": {}}),
    "no follow-up": (PEOPLE.drop(columns="time"), {"id": "id", "derive": {}}),
}


@pytest.mark.parametrize("shape", FILES)
def test_the_guesses_are_right_and_the_spec_is_valid(tmp_path, shape):
    frame, wanted = FILES[shape]
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "specs").mkdir()
    start = first_spec(tmp_path / "cohort.csv", path := tmp_path / "specs" / "mine.toml", None)
    path.write_text(start.text)
    assert tomllib.loads(start.text)["data"] == {"path": "../cohort.csv", **wanted}
    assert list(prepare_study(path).spec.analyses) == ["crude", "weighted", "g_formula"]


def test_on_spells_a_fixed_exposure_is_weighted_once_and_what_is_refused_is_commented_out(tmp_path):
    spells = workers(staggered=False).eval("stop = t + 1").rename(columns={"t": "start"})
    spells.to_csv(tmp_path / "changing.csv", index=False)
    changing = first_spec(tmp_path / "changing.csv", path := tmp_path / "it.toml", None)
    assert list(tomllib.loads(changing.text)["analyses"]) == ["crude", "adjusted"]
    spells.assign(a=spells.groupby("id").a.transform("first")).to_csv(tmp_path / "fixed.csv", index=False)
    fixed = first_spec(tmp_path / "fixed.csv", path, None)
    path.write_text(fixed.text)
    assert "# To be mended: " in fixed.text and "changes within a person" in fixed.faults["g_formula"]
    analyses = prepare_study(path).spec.analyses
    assert list(analyses) == ["crude", "weighted"]
    assert analyses["weighted"]["weights"][0]["where"] == "start == first(start)"


def test_the_command_shows_the_columns_and_replaces_no_spec(shell, tmp_path):
    frame = PEOPLE.rename(columns={"event": "died"}).assign(z=PEOPLE.z.where(PEOPLE.id > 2))
    pyreadstat.write_dta(frame, str(tmp_path / "1999.dta"), column_labels={"z": "Frailty score"})
    lines = shell("init", "1999.dta").stdout.splitlines()
    assert lines[0] == "300 rows and 6 columns"
    assert lines[5].split()[:3] == ["z", "number", "2"] and lines[5].endswith("Frailty score")
    assert "# Left out, for their missing values: z." in (tmp_path / "study1999.toml").read_text()
    assert "exists" in shell.error("init", "1999.dta")
