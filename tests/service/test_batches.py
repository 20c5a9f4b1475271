"""Comparing, exporting and rerunning stored studies, and whose they are."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import update

import cohortq
from cohortq.spec.toml_text import toml_text
from cohortq.study.preparation import prepare_study
from cohortq_db.models import Study
from cohortq_service import Client
from cohortq_service.examples import write_example
from support.studies import SIMULATION

pytestmark = pytest.mark.filterwarnings("ignore::cohortq.CohortqWarning")


def test_from_the_command_line(shell, study, tmp_path):
    first = shell("run", study, "--format=csv", "--workers=1").stdout
    (tmp_path / "people.csv").rename(tmp_path / "away.csv")
    changes = "--set=analyses.weighted.model=a + z", "--set=seed=5", "--format=csv", "--workers=1"
    second = shell("rerun", "cohort", "--here", *changes).stdout
    (tmp_path / "away.csv").rename(tmp_path / "people.csv")
    fresh = cohortq.analyze(None, study, overrides={"analyses.weighted.model": "a + z", "seed": 5})
    np.testing.assert_allclose(pd.read_csv(io.StringIO(second)).lower, fresh.lower, rtol=1e-8)

    compared = shell("compare", 1, 2)
    assert [line.split() for line in compared.stderr.splitlines()[3:5]] == [
        ["seed", "4", "5"],
        ["analyses.weighted.model", '"a"', '"a', "+", 'z"'],
    ]
    one, two = (pd.read_csv(io.StringIO(text)).query("quantity == 'hr'").iloc[0] for text in (first, second))
    row = next(line for line in compared.stdout.splitlines() if " hr " in line)
    assert [f"{r.estimate:.4f} ({r.lower:.4f}, {r.upper:.4f})" in row for r in (one, two)] == [True, True]
    for _ in range(2):  # the second replaces the first
        shell("results", 1, 2, "--term=z", "--quantity=hr", "--output=both.csv")
    assert pd.read_csv(tmp_path / "both.csv")[["study_id", "term"]].to_numpy().tolist() == [[2, "z"]]
    assert "named twice" in shell.error("compare", "cohort", "cohort")

    exported = shell("export", 1, "out").stdout.strip()
    assert (tmp_path / "out").stat().st_mode & 0o077 == 0
    assert shell("submit", exported).stdout == "1\n"
    assert "differs from that of study 2" in shell.error("export", 2, "out")


def test_several_studies_in_python(study):
    with Client() as client:
        cohort = client.run(study, workers=1, overrides={"bootstrap.replicates": 0})
        simulation = client.run(SIMULATION, workers=1)
        both = client.results([1, "small"])
        wide, differing = client.compare(1, 2, quantity="log_hr")
        with pytest.raises(cohortq.InputError, match="none of these studies has the quantity 'hazard'"):
            client.compare(1, 2, quantity="hazard")
    assert both.groupby("study").size().to_dict() == {"cohort": len(cohort), "small": len(simulation)}
    for name, alone in (("estimate_1", cohort), ("estimate_2", simulation)):
        assert wide[name].dropna().tolist() == alone.query("quantity == 'log_hr'").estimate.tolist()
    assert differing.set_index("key").loc["simulation.generator"].tolist() == [None, "nonpositivity"]


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    return {name: write_example(name, folder / name) for name in ("limit", "radon", "nonpositivity", "trial")}


@pytest.mark.parametrize("name", ["limit", "radon", "nonpositivity", "trial"])
def test_an_export_and_a_rerun_are_the_study_that_was_stored(examples, tmp_path, name):
    """Its fingerprint covers the spec and every cell. These have job histories, reference rates and scenarios."""
    with Client() as client:
        stored = client.submit(examples[name])
        assert client.submit(client.export(stored, tmp_path / "out")) == stored == client.rerun(stored)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data.jobs.period": 2}, "data.jobs: the stored rows were built from it"),
        ({"data.exit": "other"}, "data.exit: the stored rows were built from it"),
        ({"data.types.plant": "text"}, "data.types: the stored data have been read already"),
        (
            {"analyses.new": {"method": "cox", "event": "born", "model": "age"}},
            "not built with this event, 'born'",
        ),
        ({"analyses.new": {"method": "rates", "event": "died"}}, "lack the exact times"),
        (
            {"analyses": {"it": {"method": "logistic", "outcome": "male", "model": "died"}}},
            "'died' was an event when the periods were built",
        ),
    ],
)
def test_a_change_that_needs_the_original_files_is_refused(examples, tmp_path, change, message):
    with Client() as client:
        stored = client.submit(examples["limit"])
        exported = client.export(stored, tmp_path / "out")
        with pytest.raises(cohortq.InputError, match=message):
            client.rerun(stored, overrides=change)
    with pytest.raises(cohortq.InputError, match=message):
        prepare_study(exported, change)


def test_a_rerun_can_remove_a_key_and_take_new_reference_rates(examples, study):
    with Client() as client:
        plain = client.submit(study)
        assert (
            client.rerun(
                client.submit(study, overrides={"data.where": "z > 0"}), overrides={"data.where": None}
            )
            == plain
        )
        with pytest.raises(cohortq.InputError, match=r"'data\.were' is not set"):
            client.rerun(plain, overrides={"data.were": None})
        rates = pd.read_csv(examples["radon"].with_name("population.csv"))
        rates.iloc[:, -1] *= 2
        rates.to_csv(doubled := study.with_name("doubled.csv"), index=False)
        change = {"analyses.smr.expected.path": doubled}
        again = client.rerun(client.submit(examples["radon"]), overrides=change)
        assert again == client.submit(examples["radon"], overrides=change)


def test_an_exported_file_that_was_edited_is_refused(study, tmp_path):
    import pyarrow.parquet

    with Client() as client:
        exported = client.export(client.submit(study), tmp_path / "out")
        with pytest.raises(cohortq.InputError, match="a rerun takes the stored data"):
            client.rerun(1, overrides={"data.path": "other.csv"})
    data = exported.with_name("data.parquet")
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(data).slice(1), data)
    with pytest.raises(cohortq.InputError, match="not a file as `cohortq export` wrote it"):
        prepare_study(exported)


KEYS = st.text(max_size=4) | st.sampled_from(["data", "derive", "analyses"])
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner),
    max_leaves=12,
)


@given(st.dictionaries(KEYS, VALUES))
def test_what_is_written_as_toml_reads_back(document):
    assert tomllib.loads(toml_text(document)) == document


def test_a_study_of_an_old_code_version_is_sent_to_rerun(database):
    with Client(database.url) as client:
        client.cancel(client.submit(SIMULATION))
        with database.write() as connection:
            connection.execute(update(Study).values(code_version="0.0+old", fingerprint="old"))
        with pytest.raises(cohortq.InputError, match=r"which no worker has.*cohortq rerun 1"):
            client.resume(1)
        with pytest.raises(cohortq.InputError, match=r"cohortq rerun 1 --set simulation\.replicates=900"):
            client.extend(1, 900)
        assert client.rerun(1, overrides={"simulation.replicates": 900}) == 2
        assert client.list().state.tolist() == ["cancelled", "queued"]


def test_a_name_means_ones_own_study_and_does_not_change_anothers(database, monkeypatch, shell):
    def client_of(user):
        monkeypatch.setenv("COHORTQ_USER", user)
        return Client(database.url)

    with client_of("ann") as ann, client_of("bo") as bo, client_of("cy") as cy:
        assert [ann.submit(SIMULATION), bo.submit(SIMULATION, overrides={"seed": 9})] == [1, 2]
        assert [client.status("small").id[0] for client in (ann, bo, cy)] == [1, 2, 2]
        assert cy.list().owner.tolist() == ["ann", "bo"]
        for change in (cy.cancel, cy.resume, cy.delete, lambda name: cy.extend(name, 900)):
            with pytest.raises(cohortq.InputError, match=r"submitted by bo.*give its id, 2"):
                change("small")
        said = shell("status", "small", COHORTQ_DATABASE_URL=database.url, COHORTQ_USER="cy").stderr
        assert said == "You have no study 'small'. This is study 2, of bo.\n"

        assert bo.submit(SIMULATION) == 1 == bo.status("small").id[0]  # the same study, which they now share
        with pytest.raises(cohortq.InputError, match="submitted by bo"):
            ann.delete("small")
        cy.delete(1)
        bo.delete("small")
        assert bo.list().empty
