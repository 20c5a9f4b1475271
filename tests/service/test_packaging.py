"""Installs that must work from outside the checkout. They borrow this environment's libraries, offline."""

import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from support import ROOT

SOURCES = [line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")]


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_an_install_runs_an_example_and_migrates(shell, tmp_path, postgres, route):
    source, environment = tmp_path / "source", tmp_path / "environment"
    source.mkdir()
    for name in SOURCES:  # what the Dockerfile gets must be enough
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    shell.run([sys.executable, "-m", "venv", "--without-pip", environment])
    packages = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    if route == "wheel":
        shell.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", source])
        (target,) = tmp_path.glob("dist/*.whl")
    else:
        git = [
            "git",
            "-C",
            source,
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=0",
        ]
        for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
            shell.run([*git, *step])
        target = f"git+{source.as_uri()}"
    python = environment / "bin" / "python"
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    shell.run([python, "-m", "pip", "install", *offline, target])
    shutil.rmtree(source)

    def installed(*arguments, **settings):
        return shell.run([environment / "bin" / "cohortq", *arguments], **settings)

    show = "import cohortq, cohortq_db.schema as s; print(cohortq.__file__, s.migrations_folder())"
    assert shell.run([python, "-c", show]).stdout.count(str(packages)) == 2
    assert "was set up" in installed("db", "upgrade", COHORTQ_DATABASE_URL=postgres.new_database()).stderr
    installed("example", "slurm", "demo")
    assert (packages / "cohortq_service/dashboard/templates/studies.html").exists()
    installed("example", "nhefs", "demo")
    assert "1.3945" in installed("run", "demo/nhefs.toml", "--set", "bootstrap.replicates=0").stdout
