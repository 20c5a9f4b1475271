import json

import numpy as np
import pandas as pd
import pytest
from sqlalchemy import text

import cohortq
from cohortq_service import Client
from support.studies import SIMULATION, SPELLS, noted, people, pick, spec


@pytest.mark.long
def test_extending_is_asking_for_so_many_at_first(shell, study):
    more = "--set=bootstrap.replicates=70", "--format=csv"
    shell("run", study)
    shell("extend", "cohort", "--replicates=55")
    assert "PARTIAL" in shell("results", 1).stderr
    shell("extend", 1, "--replicates=70", "--here")
    assert (
        shell("results", 1, "--format=csv").stdout
        == shell("run", study, *more, COHORTQ_HOME="at first").stdout
    )
    assert shell("submit", study, more[0]).stdout == "1\n"
    assert "70 replicates already" in shell.error("extend", 1, "--replicates=60")
    assert shell("submit", study).stdout == "2\n"
    assert "study 1 is this study with 70" in shell.error("extend", 2, "--replicates=70")


@pytest.mark.long
def test_a_replay_gives_the_stored_numbers_and_their_data(shell, study, tmp_path):
    with Client() as client:
        client.run(study, workers=1)
        stored = client.results(1, replicates=True).query("replicate == 7").reset_index(drop=True)
        results, data = client.replay(1, 7)
    pd.testing.assert_frame_equal(results, stored, check_exact=True)
    again, _ = noted(data, study, **{"bootstrap.replicates": 0})
    np.testing.assert_allclose(pick(again, "risk"), pick(stored, "risk"), rtol=1e-8)
    assert "no replicate 41" in shell.error("replay", 1, "--replicate=41")
    record = json.loads(shell("provenance", 1).stdout)
    assert (
        record["seed"] == 4
        and len(record["data_hash"]) == 64
        and {"python", "numpy", "pandas"} <= record["packages"].keys()
    )
    pd.testing.assert_frame_equal(cohortq.analyze(people(), record["spec"]), cohortq.analyze(None, study))


@pytest.mark.long
def test_a_failed_replicate_is_replayed_with_its_traceback(shell, tmp_path):
    (tmp_path / "tiny.toml").write_text(
        "simulation = { generator = 'nonpositivity', replicates = 30, truth_n = 1000, parameters.n = 10 }\n"
        "analyses.it = { method = 'cox', event = 'event', model = 'exposure', where = 'u == 1' }"
    )
    shell("run", "tiny.toml")
    with Client() as client, pytest.warns(cohortq.CohortqWarning):
        number = (
            client.results(1, replicates=True).query("reason.str.contains('no events')").replicate.iloc[0]
        )
    replayed = shell("replay", 1, f"--replicate={number}", "--data=bad.csv", expect=None)
    assert replayed.returncode == 0 and "Traceback" in replayed.stderr and "no events" in replayed.stdout
    shell("generate", "tiny.toml", f"--replicate={number}", "--output=same.csv")
    assert (tmp_path / "same.csv").read_text() == (tmp_path / "bad.csv").read_text()
    assert not pd.read_csv(tmp_path / "bad.csv").query("u == 1").event.any()
    assert "exists" in shell.error("generate", "tiny.toml", "--output=same.csv")


def test_each_scenario_stops_at_its_monte_carlo_error_whatever_the_chunks():
    stop = {
        "stop": {"mcse": 0.012, "quantity": "log_hr"},
        "simulation.replicates": 5000,
        "simulation.truth_n": 200_000,
        "simulation.grid.n": [200, 1000],
    }
    wanted, notes = noted(None, SIMULATION, **stop)
    assert not notes and (pick(wanted, "log_hr", "bias_mcse") <= 0.012).all()
    noisy, calm = pick(wanted, "log_hr", "replicates")
    assert 300 < noisy < 700 and calm == 200
    with Client() as client:
        pd.testing.assert_frame_equal(
            client.run(SIMULATION, overrides=stop, chunk_size=37), wanted, check_exact=True
        )
        assert client.status(1).replicates_done[0] == noisy + calm
    assert "is still" in noted(None, SIMULATION, **{**stop, "simulation.replicates": 250})[1]


def test_a_bootstrap_stops_when_the_ends_of_its_interval_are_steady():
    study = {
        **spec(SPELLS, model="a"),
        "bootstrap": {"replicates": 9000},
        "stop": {"mcse": 0.015, "quantity": "log_hr"},
    }
    ends = pd.concat([noted(people(), study, seed=seed)[0].head(1) for seed in range(30)])
    assert ends.replicates.between(300, 1200).all() and 0.009 < ends[["lower", "upper"]].std().mean() < 0.02


def test_deleting_the_last_study_of_a_data_set_deletes_the_data(database, study):
    def rows(table):
        with database.read() as connection:
            return connection.scalar(text(f"SELECT count(*) FROM {table}"))

    with Client(database.url) as client:
        client.run(study, workers=1, overrides={"data.store": "used"})
        client.submit(study, overrides={"seed": 9, "data.store": "used"})
        client.delete(1)
        assert (rows("datasets"), rows("results"), rows("chunk_outputs"), list(client.list().id)) == (
            1,
            0,
            0,
            [2],
        )
        client.delete(2)
        assert rows("dataset_parts") == rows("chunks") == 0 and client.submit(study) == 3
