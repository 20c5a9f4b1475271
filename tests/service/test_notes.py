"""A note's level reaches every place where notes are read."""

import re
import warnings
from contextlib import closing

import pytest
from sqlalchemy import text

import cohortq
from cohortq.common.notes import IN_A_PILOT, for_reading, information, warning
from cohortq.results.batch import Batch
from cohortq_db.schema import connect
from cohortq_service import Client

CONFOUNDED = 'analyses.weighted.weights=[{exposure = "a", model = "z", numerator = "1", by = "group"}]'


def test_levels_in_the_terminal_the_report_the_view_and_python(shell, study, empty_url):
    shell.environment["COHORTQ_DATABASE_URL"] = empty_url
    shell("db", "upgrade")
    said = shell("run", study, "--set", CONFOUNDED, "--set", "bootstrap.replicates=0").stderr
    assert re.search(
        r"^Warning: weighted: the numerator .*\nInformation: weighted: the intervals", said, re.M
    )

    with closing(connect(empty_url)) as database, database.read() as connection:
        rows = connection.execute(text("SELECT level, message FROM notes ORDER BY position")).all()
    assert [level for level, _ in rows] == ["warning", "information"]

    with Client(empty_url) as client:
        assert list(client.notes("cohort")[["level", "message"]].itertuples(index=False)) == rows
        with pytest.warns(cohortq.CohortqWarning) as caught:
            client.results("cohort")
        assert [note.category for note in caught] == [cohortq.CohortqWarning, cohortq.CohortqInformation]
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(cohortq.CohortqWarning, match="numerator"),
        ):
            warnings.simplefilter("ignore", cohortq.CohortqInformation)
            client.results("cohort")
        client.report("cohort", shell.folder / "report.html")
    page = (shell.folder / "report.html").read_text()
    assert re.findall(r'class="warning">(\w+: \w+ \w+)', page) == ["weighted: the numerator"]
    assert re.search(r"<h3>Information</h3>\s*<ul[^>]*><li>weighted: the intervals", page)


def test_a_released_batchs_notes_are_warnings():
    header = """{"format": 1, "scenario": "", "first": 0, "shape": [1, 0, 4], "rows": [], "failures": [],
        "notes": [["cox", "so."]], "coefficients": [], "simulated": {}}"""
    assert Batch.decode(header, b"").notes == [warning("so.").about("cox")]


def test_what_several_scenarios_show_is_said_once_and_nothing_else_is_lost():
    def pilot(entry, scenario):
        return warning(f"{IN_A_PILOT}weights[{entry}] is odd.").about("it", scenario)

    notes = [information("done."), pilot(1, "a"), pilot(2, "a"), pilot(1, "b"), pilot(2, "b")]
    assert [note.labelled for note in for_reading(notes)] == [
        "Warning: a: it: in a pilot data set, weights[1] is odd. Likewise in 1 other scenario.",
        "Warning: a: it: in a pilot data set, weights[2] is odd.",
        "Information: done.",
    ]
