import io
import re
import sys

import pandas as pd

from support import ROOT

SPEC = """
simulation = { generator = "coins", replicates = 300, grid.p = [0.2, 0.5] }
analyses.it = { method = "mean", of = "heads" }
"""


def test_the_manuals_package_adds_a_method_and_a_generator(shell, study, tmp_path):
    page = (ROOT / "docs" / "extending.md").read_text()
    (tmp_path / "package" / "cohortq_means").mkdir(parents=True)
    for language, name in (("ini", "pyproject.toml"), ("py", "cohortq_means/__init__.py")):
        (tmp_path / "package" / name).write_text(re.search(f"```{language}\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "coins.toml").write_text(SPEC)
    before = shell("--version").stdout
    assert "no generator 'coins'" in shell.error("validate", "coins.toml")
    shell.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-index",
            "--no-build-isolation",
            "--target",
            "site",
            "./package",
        ]
    )
    shell.environment["PYTHONPATH"] = str(tmp_path / "site")
    assert shell("--version").stdout != before

    scored = pd.read_csv(io.StringIO(shell("run", "coins.toml", "--format=csv").stdout))
    assert (
        list(scored.truth) == [0.2, 0.5]
        and (scored.bias.abs() < 0.005).all()
        and (scored.coverage > 0.9).all()
    )
    own = "--set", "analyses = {it = {method = 'mean', of = 'z > 0'}}"
    (row,) = pd.read_csv(io.StringIO(shell("run", study, *own, "--format=csv").stdout)).itertuples()
    assert (
        row.replicates == 40
        and row.lower < row.estimate == (pd.read_csv(tmp_path / "people.csv").z > 0).mean() < row.upper
    )
    assert "analyses.it: give the one key" in shell.error("validate", "coins.toml", "--set=analyses.it.off=1")
