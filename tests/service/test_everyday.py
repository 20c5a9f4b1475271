"""The analyses of a cohort paper, from files to a report."""

import numpy as np
import pandas as pd
import pytest

import cohortq
from cohortq_service import Client
from cohortq_service.examples import miners, write_example
from support.studies import SPELLS, people, pick

pytestmark = pytest.mark.filterwarnings("ignore::cohortq.CohortqWarning")
STRATEGIES = {"strategies": {"never": {"a": 0}, "always": {"a": 1}}, "reference": "never"}
PAPER = {
    "name": "paper",
    "data": {**SPELLS, "sampling_weight": "sw", "cluster": "family", "imputation": "copy"},
    "bootstrap": {"replicates": 12},
    "analyses": {
        "cox": {"method": "cox", "event": "event", "model": "a + z", "e_value": "common"},
        "linear": {"method": "linear", "outcome": "z", "model": "a"},
        "means": {
            "method": "standardization",
            "outcome": "z",
            "model": "a * group",
            "subgroups": "group",
            **STRATEGIES,
        },
        "rates": {"method": "rates", "event": "event", "by": "a", "model": "z", "excess": "a"},
        "smr": {
            "method": "rates",
            "event": "event",
            "scales": {"since": "t"},
            "expected": {"path": "rates.csv", "rate": "deaths", "per": 100, "beyond": "last"},
        },
    },
}


@pytest.fixture
def imputed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rates.csv").write_text("since,deaths\n0,10\n5,12\n")
    frame = people().assign(family=lambda f: f.id // 3, sw=lambda f: 1 + f.id % 2)
    return pd.concat(frame.assign(copy=k, z=frame.z + 0.1 * np.sin(k * frame.id)) for k in (1, 2))


def test_celery_gives_the_same_numbers_from_the_stored_study_alone(cluster, imputed, tmp_path):
    in_process = cohortq.analyze(imputed, PAPER)
    addresses = (cluster.environment[f"COHORTQ_{name}_URL"] for name in ("DATABASE", "BROKER"))
    with Client(*addresses) as client:
        study = client.submit(PAPER, data=imputed)
        (tmp_path / "rates.csv").unlink()
        cluster.start("worker", "--workers=1")
        cluster.start("reconciler")
        client.wait(study, timeout=300)
        pd.testing.assert_frame_equal(client.results(study), in_process, check_exact=True)
        figures = set(client.figures(study))
    cluster("report", study, "--figures=figures")
    assert {"cox-proportionality", "cox-e_values", "means-mean", "means-subgroups", "smr-smr"} < figures
    assert "mathdefault" not in (tmp_path / "figures/cox-proportionality.svg").read_text()
    assert {"rates-incidence_rate", "rates-excess_rate_ratio"} < figures
    assert any(name.startswith("linear-") for name in figures)


def test_the_radon_example_finds_what_its_miners_were_made_with(tmp_path, monkeypatch):
    monkeypatch.setattr(miners, "MINERS", 20_000)
    monkeypatch.setattr(miners, "_cohort", miners._cohort.__wrapped__)
    changes = {"data.derive.exposed": "wlm > 0", "analyses.smr.by": "exposed"}
    results = cohortq.analyze(None, write_example("radon", tmp_path), overrides=changes)
    for truth, keys in (
        (0.5, {"quantity": "excess_rate_ratio"}),
        (0.9, {"quantity": "smr", "term": "exposed=0"}),
    ):
        assert pick(results, column="lower", **keys) < truth < pick(results, column="upper", **keys)
