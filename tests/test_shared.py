"""Independent values for real data, which cannot be kept in this repository."""

import sys

import pytest

from support import ROOT

CHECK = ROOT.parent / "shared" / "check"


@pytest.mark.skipif(not CHECK.exists(), reason="needs ../shared, with its data and expected values")
@pytest.mark.parametrize(
    "name",
    ["nhefs", "prostate", "miners", "miners_from_jobs", "miners_pathways", "snaftm", "sncftm", "attrition"],
)
def test_expected_values_are_met(shell, name):
    met, _, total = shell.run([sys.executable, CHECK, name]).stdout.split()[:3]
    assert met == total != "0"
