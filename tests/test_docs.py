"""Runs the manual's examples. `console` blocks start servers or install, which the service tests cover."""

import io
import re
import shlex
import sqlite3
import tomllib
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from support import ROOT
from support.shell import Shell

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.name
    )


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """A folder as `make demo` leaves it, and what that printed."""
    shell = Shell(tmp_path_factory.mktemp("manual"))
    shell("example", "nhefs", "demo")
    return shell, shell("run", "demo/nhefs.toml").stdout


@pages_with("sh")
def test_commands_and_what_they_print(demo, page):
    printed = demo[1]
    for line in filter(None, "".join(blocks(page, "sh")).splitlines()):
        done = demo[0].run(shlex.split(line, comments=True))
        assert done.stdout or "Wrote" in done.stderr
        printed += done.stdout
    assert set("".join(blocks(page, "text")).splitlines()) <= set(printed.splitlines())


@pages_with("toml")
def test_specs(demo, page):
    for block in blocks(page, "csv"):
        (demo[0].folder / "visits.csv").write_text(block)
    for block in blocks(page, "toml"):
        (demo[0].folder / "block.toml").write_text(block)
        done = demo[0]("run", "block.toml", "--format=csv")
        results = pd.read_csv(io.StringIO(done.stdout))
        assert set(results.analysis) == set(tomllib.loads(block)["analyses"])
        assert np.isfinite(results.estimate).all() and not results.failed.any()
        assert "Warning:" not in done.stderr, "an example is copied, so it must be sound"
        assert "truth" not in results or results.truth.notna().any()


@pages_with("python")
def test_python(demo, page):
    printed = demo[0].run(["python", "-c", "\n".join(blocks(page, "python"))]).stdout
    assert "estimate" in printed and re.search(r"\d\.\d{4}", printed) and "Empty" not in printed


@pages_with("sql")
def test_sql(demo, page):
    with closing(sqlite3.connect(demo[0].folder / ".cohortq" / "cohortq.db")) as connection:
        assert all(connection.execute(query).fetchall() for query in blocks(page, "sql"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", page.read_text()):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / target if target else page).read_text(), re.MULTILINE
        )
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]
