import base64
import re
import shutil
from html import unescape
from xml.etree import ElementTree

import docx
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cohortq
from cohortq.methods import METHODS
from cohortq_service import Client
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.labels import Labels
from cohortq_service.report.methods_text import AnalysisText
from cohortq_service.report.numbers import with_interval
from cohortq_service.report.references import Citations
from cohortq_service.text import aligned
from support.studies import PERIODS, SIMULATION, SPELLS, people, workers

pytestmark = pytest.mark.filterwarnings("ignore::cohortq.CohortqWarning")
HOSTILE = r"<script>alert(1)</script> $x^$ \input{x} & 5%"
WEIGHTS = [{"exposure": "a", "model": "z + rare", "numerator": "1"}]
PAPER = {
    "name": "paper",
    "data": SPELLS | {"where": "id > 3"},
    "labels": {"a": "Solvent", "a=0": "Unexposed", "a=1": "Exposed", "time": "Years since hire"},
    "analyses": {
        "crude": {"method": "cox", "event": "event", "model": "a"},
        "weighted": {"like": "crude", "weights": WEIGHTS},
        "curves": {"method": "weighted_km", "event": "event", "by": "a", "weights": WEIGHTS},
        "rates": {"method": "rates", "event": "event", "by": "rare"},
    },
}


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """Three people are left out, and two of the exposed and two of the others are `rare`."""
    folder = tmp_path_factory.mktemp("paper")
    frame = people()
    frame["rare"] = frame.id.isin(frame.query("event == 1").groupby("a").tail(2).id).astype(int)
    pyreadstat.write_dta(frame, str(folder / "it.dta"), column_labels={"z": "Frailty (points)"})
    with Client(f"sqlite:///{folder}/it.db", home=folder) as client:
        client.run(PAPER, overrides={"data.path": folder / "it.dta"}, workers=1)
        yield client, folder


def tables_in_word(path):
    return [[[cell.text for cell in row.cells] for row in table.rows] for table in docx.Document(path).tables]


def test_a_word_report_has_the_tables_of_a_paper(paper):
    client, folder = paper
    for _ in range(2):  # the second replaces the first
        client.report(1, folder / "paper.docx")
    estimates, rates, flow, baseline, *_ = tables_in_word(folder / "paper.docx")
    hr = client.results(1, analysis="crude", quantity="hr").iloc[0]
    text = f"{hr.estimate:.2f} ({hr.lower:.2f}, {hr.upper:.2f})"
    assert estimates[1] == ["crude", "Hazard ratio", "Solvent: Exposed", "", text]
    assert rates[0][:3] == ["Group", "Events", "Person-time"] and ["rare=1", "4"] in [
        row[:2] for row in rates
    ]
    assert [row[:2] for row in flow[1:4]] == [
        ["In the data", "300"],
        ["Left out, not “id > 3”", "3"],
        ["The cohort", "297"],
    ]
    assert re.fullmatch(r"Unexposed \(n = \d+\)", baseline[0][1]) and baseline[1][0] == "Frailty (points)"
    assert (
        float(baseline[1][3]) > 0.5 and float(baseline[1][6]) < 0.1
    )  # the difference, before weighting and after
    prose = " ".join(paragraph.text for paragraph in docx.Document(folder / "paper.docx").paragraphs)
    assert (
        "a model of Solvent on “Frailty (points) + rare”, and were stabilized" in prose and "Cox DR." in prose
    )

    edited = docx.Document(folder / "paper.docx")
    edited.save(folder / "paper.docx")
    with pytest.raises(cohortq.InputError, match="may be your own writing"):
        client.report(1, folder / "paper.docx")


def test_the_figures_have_steps_numbers_at_risk_and_log_axes(paper):
    figures = paper[0].figures(1)
    (risk,) = figures["curves-risk"].axes
    assert risk.lines[0].get_drawstyle() == "steps-post" and risk.get_xlabel() == "Years since hire"
    exposed = people().query("id > 3 and a == 1")
    written = [text.get_text() for text in risk.texts]
    start = written.index("Solvent: Exposed") + 1
    assert written[start:] == [str((exposed.time >= tick).sum()) for tick in risk.get_xticks()]
    assert figures["curves-risk_ratio"].axes[0].get_yscale() == "log" and "weighted-overlap" in figures
    (forest,) = figures["compared_ratios"].axes
    assert forest.get_xscale() == "log" and [t.get_text() for t in forest.get_yticklabels()] == [
        "crude",
        "weighted",
    ]


def test_min_count_hides_small_cells_and_no_subtraction_gives_them_back(paper):
    client, folder = paper
    client.report(1, folder / "registry.docx", min_count=5.0)
    _, rates, flow, baseline, *models = tables_in_word(folder / "registry.docx")
    assert [row[1] for row in flow[1:4]] == ["300", "<5", "295"]
    assert baseline[2] == ["rare", "<5", "<5", "", "", "", ""]
    by_group = {row[0]: row[1:] for row in rates}
    assert by_group["rare=1"] == ["<5", "", ""] and by_group["rare=0"][1:] == ["", ""]
    assert len(flow[3][3].rstrip("0")) <= 2  # of person-time
    assert not any("rare" in row for table in models for row in table)
    (risk,) = client.figures(1, min_count=5)["curves-risk"].axes
    assert len(risk.lines[0].get_xdata()) < 8
    assert all(int(text.get_text()) % 5 == 0 for text in risk.texts if text.get_text().isdigit())


def test_min_count_withholds_a_small_groups_curve_and_every_persons_own_time(tmp_path):
    frame = people().assign(time=lambda f: f.time + f.id / 1000 + 0.0007)
    frame.loc[frame.query("event == 1").index[:3], "group"] = "tiny"
    analyses = {"km": {"method": "weighted_km", "event": "event", "by": "group"}}
    with Client(home=tmp_path) as client:
        client.run({"data": SPELLS, "analyses": analyses}, data=frame, workers=1)
        client.report(1, tmp_path / "all.html")
        client.report(1, tmp_path / "few.html", min_count=5)
    whole, withheld = (
        re.sub(r'base64,[^"]*', "", (tmp_path / f"{name}.html").read_text()) for name in ("all", "few")
    )
    for mark in (r"<td>group=tiny", r"\b\d+\.\d{3}7\b"):
        assert re.search(mark, whole) and not re.search(mark, withheld)
    assert "<td>group=top vs group=low</td>" in withheld


def test_min_count_reaches_the_notes():
    note = "complete cases: 3 rows of 1,212 people left out (first id 17), of 1,215. 95% of 2.5 rows."
    assert (
        Disclosure(5).text(note)
        == "complete cases: <5 rows of 1,210 people left out, of 1,215. 95% of 2.5 rows."
    )
    assert Disclosure(1).text(note) == note


def test_new_labels_need_no_new_study(paper):
    client, _ = paper
    assert client.rerun(1, overrides={"labels.rare": "Twin"}) == 1
    assert client.provenance(1)["spec"]["labels"]["rare"] == "Twin" and client.list().state.tolist() == [
        "done"
    ]
    client.rerun(1, overrides={"labels.rare": None})


def test_the_command_writes_a_page_and_its_figures(paper, shell, tmp_path):
    shell.environment["COHORTQ_DATABASE_URL"] = f"sqlite:///{paper[1]}/it.db"
    assert shell("report", "paper", "--figures=figures", "--figure-format=png").stdout == "report-1.html\n"
    assert (tmp_path / "figures/curves-risk.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "report-1.html").read_text()
    assert re.findall(r"<h2>([^<]*)", page)[:4] == [
        "Headline estimates",
        "Warnings",
        "People",
        "Side by side",
    ]
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    with pytest.raises(cohortq.InputError, match=r"end the name in \.html, \.docx or \.tex"):
        paper[0].report(1, tmp_path / "people.csv")


def test_names_stay_text_and_each_method_gets_its_figures(tmp_path, shell):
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
    spec = {
        "name": HOSTILE,
        "description": HOSTILE + "\0",
        "labels": {"sick": HOSTILE},
        "data": PERIODS,
        "analyses": analyses,
    }
    with Client(home=tmp_path) as client:
        client.run(spec, data=workers(600, staggered=False), workers=1)
        client.report(1, tmp_path / "report.html")
        client.report(1, tmp_path / "my report.tex")
        (tmp_path / "mine.tex").write_text(
            (tmp_path / "my report.tex").read_text().replace("People", "Workers")
        )
        with pytest.raises(cohortq.InputError, match="may be your own writing"):
            client.report(1, tmp_path / "mine.tex")
    page = (tmp_path / "report.html").read_text()
    assert "g-estimation test" in page and "natural course beside the data" in page
    assert "<li>capped (g): a = min(a, 0)</li>" in page
    assert "<script" not in page and HOSTILE in unescape(page)
    for picture in re.findall(r'base64,([^"]*)', page):
        assert not any(
            "script" in part.tag for part in ElementTree.fromstring(base64.b64decode(picture)).iter()
        )
    latex = (tmp_path / "my report.tex").read_text()
    assert r"\input" not in latex and r"\textbackslash{}input\{x\} \& 5\%" in latex
    assert all(
        (tmp_path / name).read_bytes()[:4] == b"%PDF" for name in re.findall(r"\]\{(.*\.pdf)\}", latex)
    )
    if shutil.which("pdflatex"):
        shell.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "my report.tex"])


def test_a_simulation_gets_its_performance_and_zip_plots(tmp_path):
    with Client(home=tmp_path) as client:
        client.run(SIMULATION, workers=1, overrides={"simulation.truth_n": 50_000})
        figures = client.figures(1)
        client.report(1, tmp_path / "simulation.docx")
    assert list(figures) == ["performance_1", "zip"]
    assert len(figures["zip"].axes[0].collections[0].get_segments()) == 12
    assert "coverage" in tables_in_word(tmp_path / "simulation.docx")[0][0]


def test_every_analysis_of_the_calibration_suite_has_its_paragraph():
    from calibration.judging import study
    from calibration.variants import CELLS

    methods = set()
    for cell in (cell for cell in CELLS.values() if not cell.excuse and cell.has_effect):
        keys = study(cell, 1)["analyses"]["cell"]
        cite = Citations()
        paragraph = AnalysisText(keys, {"data": {}, "bootstrap": {}}, Labels({}, {}), cite).paragraph()
        assert re.search("assume|confounding", paragraph) and not re.search(
            r"None|another package|  ", paragraph
        )
        assert cite.references() or keys["method"] in ("linear", "logistic")
        methods.add(keys["method"])
    assert methods == set(METHODS)


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((1.3945, 1.0892, 1.7386), "1.39 (1.09, 1.74)"),
        ((1.00123, 1.0004, 1.0021), "1.0012 (1.0004, 1.0021)"),
        ((-0.001, -0.5, float("inf")), "0.00 (\u22120.50, ∞)"),
        ((0.00421, float("nan"), float("nan")), "0.0042"),
    ],
)
def test_an_estimate_reads_as_in_a_paper(values, text):
    assert with_interval(*values) == text


@given(
    st.lists(
        st.tuples(*[st.text("ab ", max_size=30)] * 3, *[st.floats(-1e5, 1e5).map("{:.4f}".format)] * 4),
        max_size=6,
    ),
    st.integers(40, 120),
)
def test_a_table_fits_the_terminal_with_every_number_whole(rows, width):
    text = aligned(("analysis", "quantity", "term", "estimate", "se", "lower", "upper"), rows, width=width)
    assert max(map(len, text.splitlines())) <= width
    assert {number for row in rows for number in row[3:]} <= {word.strip(",") for word in text.split()}
