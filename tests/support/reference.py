"""What R gives. tests/reference/everyday.R has the command behind each case."""

import pandas as pd
from numpy.testing import assert_allclose

from support import ROOT
from support.studies import pick

_FOLDER = ROOT / "tests" / "reference"
_VALUES = pd.read_csv(_FOLDER / "everyday.csv")
WORKERS = pd.read_csv(_FOLDER / "workers.csv")
PEOPLE = pd.read_csv(_FOLDER / "people.csv").eval("""
    sw = 1 + id % 4 * 10.5
    plant = id % 37
    born = 40 + id % 7 * 1.1
    hired = 1990 + id % 11 * 0.83
""")


def of_r(case, column="estimate"):
    return _VALUES[column][_VALUES.case == case].to_numpy()


def assert_as_in_r(results, quantity, case, rtol=1e-7):
    for column in ("estimate", "se"):
        assert_allclose(pick(results, quantity, column), of_r(case, column), rtol=rtol)
