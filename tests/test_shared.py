"""Independent values for real data, which cannot be kept in this repository."""

import csv
import runpy
import sys
import warnings
from subprocess import CompletedProcess

import pytest

from cohortq import CohortqError
from cohortq.spec.loading import parse_override
from cohortq_service import Client
from support import ROOT

CHECK = ROOT.parent / "shared" / "check"

# gfoRmula 1.1.1 gives a categorical variable its likeliest level, and does not draw one. These are from a simulation
# in statsmodels that draws it, with 100,000 people. See docs/validation.md.
CORRECTED = {
    ("score_at_the_end", strategy): {"value": value}
    for strategy, value in (("natural", "-4.4265"), ("never", "-2.6031"), ("always", "-4.7988"))
}

pytestmark = pytest.mark.skipif(
    not CHECK.exists(), reason="needs ../shared, with its data and expected values"
)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    ["nhefs", "prostate", "miners", "miners_from_jobs", "miners_pathways", "snaftm", "sncftm", "attrition"],
)
def test_expected_values_are_met(shell, name):
    met, _, total = shell.run([sys.executable, CHECK, name]).stdout.split()[:3]
    assert met == total != "0"


@pytest.mark.long
@pytest.mark.parametrize("cases", ["examples", "traps", "files", "everyday", "robust", "trials"])
def test_expected_values_are_met_through_celery(shell, postgres, valkey, cases):
    folder = CHECK.parent if cases == "examples" else CHECK.parent / "cases" / cases
    settings = {"COHORTQ_DATABASE_URL": postgres.new_database(), "COHORTQ_BROKER_URL": valkey.url}
    assert unmet_through_celery(shell, settings, folder) == []


def unmet_through_celery(shell, settings, folder):
    """As the check judges them, but each study is submitted to a worker."""
    check = runpy.run_path(str(CHECK))
    shell.environment |= settings
    shell("db", "upgrade")
    shell.start("worker", "--workers=2")
    shell.start("reconciler")
    with (folder / "expected.csv").open(newline="") as file:
        wanted = [row | CORRECTED.get((row["spec"], row["strategy"]), {}) for row in csv.DictReader(file)]
    outcomes = {}
    with Client(settings["COHORTQ_DATABASE_URL"], settings["COHORTQ_BROKER_URL"]) as client:
        for name, overrides in dict.fromkeys((row["spec"], row["set"]) for row in wanted):
            try:
                changes = dict(map(parse_override, overrides.split()))
                study = client.submit(folder / "specs" / f"{name}.toml", overrides=changes)
                client.wait(study, timeout=900)
            except CohortqError as error:
                outcomes[name, overrides] = CompletedProcess([], 2, "", str(error))
                continue
            with warnings.catch_warnings(action="ignore"):
                table = client.results(study).to_csv(index=False)
            outcomes[name, overrides] = CompletedProcess([], 0, table, "\n".join(client.notes(study).message))
    faults = [(row["spec"], check["fault"](outcomes[row["spec"], row["set"]], row)) for row in wanted]
    assert faults
    return [fault for fault in faults if fault[1]]
