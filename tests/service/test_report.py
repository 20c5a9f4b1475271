import base64
import re
from xml.etree import ElementTree

import pytest

from cohortq_service import Client
from support.studies import PERIODS, SIMULATION, workers

HOSTILE = "<script>alert(1)</script> $x^$"


def test_a_report_of_a_cohort(shell, study, tmp_path):
    shell("run", study)
    for kind, mark in (("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89PNG")):
        assert (
            shell("report", "cohort", "--figures=figures", f"--figure-format={kind}").stdout
            == "report-1.html\n"
        )
        assert (tmp_path / f"figures/curves-risk.{kind}").read_bytes().startswith(mark)
    page = (tmp_path / "report-1.html").read_text()
    headings = [heading.strip() for heading in re.findall(r"<h2>([^<]*)", page)]
    assert headings == ["Headline estimates", "Warnings", "weighted", "curves", "Models", "To reproduce it"]
    assert shell("results", 1, "--quantity=hr").stdout.split()[-3] in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "end the name in .html" in shell.error("report", 1, "--output=people.csv")


@pytest.mark.usefixtures("shell")
@pytest.mark.filterwarnings("ignore::cohortq.CohortqWarning")
def test_names_stay_text_and_each_method_gets_its_figures(tmp_path):
    exposure = {"name": "a", "model": "sick + lag(a)"}
    weights = [{"censoring": "lost", "model": "sick"}]
    analyses = {
        HOSTILE: {
            "method": "weighted_km",
            "event": "event",
            "strategies": {HOSTILE: {"a": 0}},
            "weights": weights,
        },
        "nested": {"method": "snaftm", "event": "event", "exposure": exposure, "weights": weights},
        "g": {
            "method": "gformula",
            "variables": [{"type": "binary", "name": "a", "model": "lag(a)"}],
            "outcomes": [{"name": "event", "model": "a"}],
            "strategies": {"capped": {"a": "min(a, 0)"}},
        },
    }
    with Client(home=tmp_path) as client:
        spec = {"name": HOSTILE, "description": HOSTILE, "data": PERIODS, "analyses": analyses}
        client.run(spec, data=workers(600, staggered=False), workers=1)
        client.report(1, tmp_path / "report.html")
        names = set(client.figures(1))
    assert {"nested-test_curve", "g-risk", "g-natural_course"} <= names
    assert all(re.fullmatch(r"[\w-]+", name) for name in names) and any("-weights" in name for name in names)
    page = (tmp_path / "report.html").read_text()
    assert "<strong>capped</strong> (g): a = min(a, 0)</li>" in page and "): a = 0</li>" in page
    assert "<script" not in page and "&lt;script&gt;" in page
    for picture in re.findall(r'base64,([^"]*)', page):
        assert not any(
            "script" in part.tag for part in ElementTree.fromstring(base64.b64decode(picture)).iter()
        )


@pytest.mark.usefixtures("shell")
def test_a_simulation_gets_its_performance_and_zip_plots(tmp_path):
    with Client(home=tmp_path) as client:
        client.run(SIMULATION, workers=1, overrides={"simulation.truth_n": 50_000})
        figures = client.figures(1)
    assert list(figures) == ["performance_1", "zip"]
    assert len(figures["zip"].axes[0].collections[0].get_segments()) == 12
