import io
import json
import signal
import sqlite3
import sys
from contextlib import closing

import openpyxl
import pandas as pd
import psutil
import pytest

import cohortq
from cohortq_service import Client, StudyFailed
from cohortq_service.export import write_file
from support import trouble
from support.servers import eventually, free_port, gone
from support.studies import SIMULATION, SPELLS, noted, people, spec

LONG = ("--set", "bootstrap.replicates=3000", "--chunk-size", 100, "--format", "csv")


def read_csv(text, like):
    exact = {name: lambda cell: float(cell or "nan") for name in like.select_dtypes(float)}
    return pd.read_csv(io.StringIO(text), converters=exact, keep_default_na=False)


@pytest.mark.long
def test_every_way_to_run_and_export_gives_the_same_numbers(shell, study, tmp_path):
    wanted = cohortq.analyze(people(), study)
    printed = shell("run", study, "--format", "csv", "--workers", 2).stdout
    assert (
        printed
        == shell("run", study, "--format=csv", "--workers=1", "--chunk-size=7", COHORTQ_HOME="b").stdout
    )
    assert printed == shell("results", "cohort", "--format", "csv").stdout
    shell("results", 1, "--output", "out.parquet")
    with Client() as client, closing(sqlite3.connect(tmp_path / ".cohortq" / "cohortq.db")) as connection:
        frames = [
            read_csv(printed, wanted),
            pd.DataFrame(json.loads(shell("run", study, "--format", "json").stdout)),
            pd.read_parquet(tmp_path / "out.parquet"),
            client.results(1),
            pd.read_sql("SELECT * FROM results WHERE study = 'cohort' ORDER BY position", connection)[
                wanted.columns
            ],
        ]
        assert list(client.list().state) == ["done"]
    for frame in frames:
        pd.testing.assert_frame_equal(frame, wanted, check_exact=True)


def test_reading_a_finished_study(shell, study):
    done = shell("run", study)
    assert [line.split()[:2] for line in done.stdout.splitlines()[2:4]] == [
        ["weighted", "hr"],
        ["curves", "risk"],
    ]
    assert "6 of 70 rows" in done.stderr
    assert len(shell("results", 1, "--quantity=risk", "--time=5", "--format=csv").stdout.splitlines()) == 3
    assert "weights[1].model" in shell("results", 1, "--coefficients").stdout
    each = pd.read_csv(
        io.StringIO(shell("results", 1, "--replicates", "--quantity=log_hr", "--format=csv").stdout)
    )
    with Client() as client:
        assert list(each.replicate) == list(range(1, 41))
        assert each.estimate.std() == pytest.approx(client.results(1, quantity="log_hr").se[0], rel=1e-12)
    assert shell("list").stdout.splitlines()[2].split()[:5] == ["1", "cohort", "done", "100%", "40"]
    assert "40 of 40 replicates" in shell("status").stdout
    assert "is done" in shell("watch", "cohort").stderr
    assert "Did you mean 'risk'" in shell.error("results", 1, "--quantity", "rsk")
    assert "from 1 to 12" in shell.error("results", 1, "--time", 99)
    assert "Did you mean 'cohort'" in shell.error("status", "cohrot")
    assert (
        len(
            shell("results", 1, "--quantity=risk", "--time=5", "--time=6", "--format=csv").stdout.splitlines()
        )
        == 5
    )
    assert "is not a table of results" in shell.error("results", 1, "--output", "people.csv")
    for name in ("out.csv", "out.json", "out.xlsx", "out.parquet") * 2:
        with Client() as client:
            write_file(client.results(1), shell.folder / name)
    assert ".parquet" in shell.error("results", 1, "--output", "out.txt")


def test_a_name_means_the_study_submitted_last(study):
    with Client() as client:
        assert [client.submit(study, overrides={"seed": seed}) for seed in (1, 2, 1)] == [1, 2, 1]
        status = client.status("cohort").iloc[0]
        assert (status.id, status.state) == (1, "queued") and "no worker is alive" in status.stalled
        with pytest.raises(cohortq.InputError, match="has no results yet"):
            client.results(1)
        with pytest.raises(TimeoutError, match="no worker is alive"):
            client.wait(1, timeout=0)


def test_failed_replicates_are_stored_with_their_reasons():
    overrides = {"simulation.parameters.n": 10, "simulation.replicates": 30}
    with Client() as client, pytest.warns(cohortq.CohortqWarning, match="of 30 replicates failed"):
        results = client.run(SIMULATION, overrides=overrides, workers=1, chunk_size=1)
        each, reasons = client.results(1, replicates=True, quantity="log_hr"), client.failures(1)
    pd.testing.assert_frame_equal(results, noted(None, SIMULATION, **overrides)[0], check_exact=True)
    assert len(each) == 30 and list(each.estimate.isna()) == list(each.reason != "")
    assert each.estimate.isna().sum() == results.failed[0] == reasons.replicates.sum() > 0


def test_an_analysis_with_no_estimate_fails_the_study_and_spares_the_others(shell, study):
    broken = ("--set", "analyses.weighted.model=a + I(event == 0 and id < 40)")
    done = shell("run", study, *broken, expect=1)
    assert "curves" in done.stdout and "'I(event == 0 and id < 40)' is infinite" in done.stderr
    assert "Error: weighted" in shell("status", 1, expect=1).stdout
    with Client() as client, pytest.raises(StudyFailed, match="is infinite"):
        client.wait(1)


@pytest.mark.long
def test_names_stay_text(shell, tmp_path):
    name = "=1+1'); DROP TABLE studies; -- [red]"
    source = {**spec(SPELLS, model="a"), "name": name}
    source["analyses"] = {name: source["analyses"]["it"]}
    with Client() as client:
        assert client.run(source, data=people(), workers=1).analysis[0] == name
    assert name in shell("results", name, "--analysis", name).stdout
    assert f",'{name}," in shell("results", 1, "--format", "csv").stdout
    shell("results", 1, "--output", "out.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == (name, "s")


@pytest.mark.long
def test_a_run_that_is_stopped_or_killed_resumes_to_the_same_bytes(shell, study, tmp_path):
    slow = tmp_path / "slow"  # while it exists, the study needs half a minute on any machine
    shell.environment["PYTHONPATH"] = trouble.install(tmp_path)
    study.write_text(f"{study.read_text()}[analyses.slow]\nmethod = 'trouble'\nsleep = 0.01\nwhile = 'slow'")
    wanted = shell("run", study, *LONG, COHORTQ_HOME="undisturbed").stdout
    slow.touch()
    with Client() as client:
        done = 0
        for stop, status in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
            process = shell.start("run", study, *LONG, "--workers=1")
            eventually(lambda done=done: client.list().replicates_done.sum() > done)
            children = psutil.Process(process.pid).children()
            process.send_signal(stop)
            assert process.wait() == status and "Traceback" not in process.log.read_text()
            assert children and gone(children)
            now = client.status(1).iloc[0]
            assert (now.state, now.running) == ("running", 0)
            done = now.replicates_done
        process = shell.start("run", study, *LONG, "--workers=1")
        eventually(lambda: client.status(1).running[0])
        psutil.Process(process.pid).children()[0].kill()
        slow.unlink()
        assert process.wait() == 0
    assert shell("results", 1, "--format=csv").stdout == wanted


def test_bad_input_gives_one_message_and_stores_nothing(shell, study):
    assert "study.toml: analyses.curves: unknown key 'modl'" in shell.error(
        "run", study, "--set=analyses.curves.modl=a"
    )
    assert "absent.csv: the file cannot be read" in shell.error(
        "validate", study, "--set=data.path=absent.csv"
    )
    assert "absent.toml" in shell.error("submit", study, "absent.toml")
    assert "KEY=VALUE" in shell.error("run", study, "--set", "seed")
    assert len(shell("list").stdout.splitlines()) == 2
    assert "300 people on 300 rows" in shell("validate", study).stdout


def test_a_database_that_cannot_be_used(shell, study):
    down = f"postgresql://me:hunter2@127.0.0.1:{free_port()}/cohortq"
    for command in (["list"], ["submit", study], ["db", "upgrade"]):
        message = shell.error(*command, COHORTQ_DATABASE_URL=down)
        assert (
            "Connection refused" in message and "COHORTQ_DATABASE_URL" in message and "hunter2" not in message
        )
    assert "not a database" in shell.error("list", COHORTQ_DATABASE_URL="sqlite:///people.csv")
    assert "PostgreSQL or an SQLite file" in shell.error("list", COHORTQ_DATABASE_URL="mysql://127.0.0.1/x")


def test_an_example_never_overwrites_the_users_changes(shell, tmp_path):
    for _ in range(2):
        assert shell("example", "nonpositivity", "here").stdout == "here/nonpositivity.toml\n"
    (tmp_path / "here" / "nonpositivity.toml").write_text("mine")
    assert "differs from the example" in shell.error("example", "nonpositivity", "here")
    assert "Did you mean 'nhefs'" in shell.error("example", "nhef", "here")


def test_help_loads_no_heavy_library(shell):
    imports = shell.run([sys.executable, "-X", "importtime", "-m", "cohortq_service", "--help"]).stderr
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "pandas", "pydantic", "sqlalchemy", "celery"}


def test_names_survive_a_locale_without_their_letters(shell, study):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    study.write_text(study.read_text().replace('"cohort"', '"Malmö"'))
    assert "Malmö" in shell("validate", study, **plain).stdout
