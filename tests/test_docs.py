"""Runs the manual's examples, and holds the output that it shows to what is printed.

A `text` block shows lines of what the block before it prints. `console` blocks start servers or install, which the
service tests cover.
"""

import re
import shlex
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cohortq
from cohortq_service import display, examples
from support import ROOT
from support.shell import Shell

pytestmark = pytest.mark.filterwarnings("ignore::cohortq.CohortqInformation")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Block(NamedTuple):
    language: str
    text: str
    part_of: str  # the example's spec that it is taken from, if any
    shown: str  # of its output


def blocks(page, language):
    pattern = r"^(?:<!-- of (\S+) -->\n)?```(\w+)\n(.*?)^```"
    found = [*re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL), ("", "", "")]
    return [
        Block(kind, text, source, following[2] if following[1] == "text" else "")
        for (source, kind, text), following in pairwise(found)
        if kind == language
    ]


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.name
    )


def assert_shows(block, printed):
    assert {*map(str.rstrip, block.shown.splitlines())} <= {*map(str.rstrip, printed.splitlines())}, printed


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """A shell in a folder as `make demo` leaves it."""
    shell = Shell(tmp_path_factory.mktemp("manual"))
    shell("example", "nhefs", "demo")
    (making_the_demo, *_) = blocks(ROOT / "README.md", "console")
    assert_shows(making_the_demo, shell("run", "demo/nhefs.toml").stdout)
    return shell


def test_every_output_shown_follows_a_block_that_is_run():
    run = [block for page in PAGES for language in ("sh", "toml", "r") for block in blocks(page, language)]
    shown = [block for page in PAGES for block in blocks(page, "text")]
    assert len([block for block in run if block.shown and not block.part_of]) + 1 == len(
        shown
    )  # and the demo's


@pages_with("sh")
def test_commands(demo, page):
    for block in blocks(page, "sh"):
        done = [demo.run(shlex.split(line, comments=True)) for line in block.text.splitlines()]
        assert all(one.stdout or "Wrote" in one.stderr for one in done)
        assert_shows(block, "".join(one.stdout for one in done))


@pages_with("toml")
def test_specs(demo, page):
    """Any warning fails it: an example is copied, so it must be sound."""
    for block in blocks(page, "csv"):
        (demo.folder / "visits.csv").write_text(block.text)
    for block in blocks(page, "toml"):
        if block.part_of:
            assert block.text in Path(examples.__file__).with_name(block.part_of).read_text()
            continue
        (demo.folder / "block.toml").write_text(block.text)
        results = cohortq.analyze(None, demo.folder / "block.toml")
        assert set(results.analysis) == set(tomllib.loads(block.text)["analyses"])
        assert np.isfinite(results.estimate).all() and not results.failed.any()
        assert "truth" not in results or results.truth.notna().any()
        assert_shows(block, display.table(display.shortened(display.headline(results, set()))))


@pages_with("python")
def test_python(demo, page):
    printed = demo.run(["python", "-c", "\n".join(block.text for block in blocks(page, "python"))]).stdout
    assert "estimate" in printed and re.search(r"\d\.\d{3}", printed) and "Empty" not in printed


@pages_with("r")
def test_r(demo, page):
    probe = ["Rscript", "-e", "library(reticulate); library(survival)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R, with its packages reticulate and survival")
    for block in blocks(page, "r"):
        (demo.folder / "block.R").write_text(block.text)
        assert_shows(block, demo.run(["Rscript", "block.R"], RETICULATE_PYTHON=sys.executable).stdout)


@pages_with("sql")
def test_sql(demo, page):
    with closing(sqlite3.connect(demo.folder / ".cohortq" / "cohortq.db")) as connection:
        assert all(connection.execute(block.text).fetchall() for block in blocks(page, "sql"))


def test_the_readmes_links():
    """`make docs` checks those of the manual."""
    targets = re.findall(r"\]\(([\w./-]+)\)", (ROOT / "README.md").read_text())
    assert {ROOT / target for target in targets if target.endswith(".md")} == set(PAGES[1:]) - {
        ROOT / "docs/index.md"
    }
    assert all((ROOT / target).exists() for target in targets)
