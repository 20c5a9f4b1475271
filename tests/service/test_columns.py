"""Which columns are stored, and how they come out again."""

import gzip
import json
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from cohortq.study.preparation import prepare_study
from cohortq_db.datasets import load_dataset
from cohortq_db.ledger import Ledger
from cohortq_db.studies import definition
from cohortq_db.submission import store_study
from cohortq_service import Client
from cohortq_workers.runner import Runner
from support.studies import people

QUICK = ("--set", "bootstrap.replicates=0")
MEMORY_CAP_IN_KB = 3_000_000


@pytest.fixture
def named(study):
    people().assign(surname="Jones").to_csv(study.parent / "people.csv", index=False)
    return study


@pytest.mark.parametrize("store", [None, "used", "all"])
def test_unused_columns_are_left_out_or_named(named, database, empty_url, store):
    prepared = prepare_study(named, {"data.store": store} if store else {})
    study = store_study(database, prepared)
    stored = load_dataset(database, definition(database, study)[1]).columns
    assert set(stored) == {"id", "time", "event", "a", "z"} | (
        set() if store == "used" else {"group", "surname"}
    )
    with Client(empty_url) as client:
        is_named = any("'group', 'surname'" in message for message in client.notes(study).message)
    assert is_named == (store is None and not database.sqlite)


def test_a_worker_loads_only_what_the_study_reads(named, database):
    study = store_study(database, prepare_study(named))
    assert set(Runner(Ledger(database, 60)).plans.of(study)._table.columns) == {
        "id",
        "time",
        "event",
        "a",
        "z",
    }


def test_the_report_shows_value_labels(shell, study):
    labels = {"school": {1: "Primary", 2: "<b>Secondary", 3: "College"}}
    frame = people().assign(school=lambda f: f.id % 3 + 1.0)
    pyreadstat.write_sav(frame, str(shell.folder / "people.sav"), variable_value_labels=labels)
    changes = ["--set", "data.path=people.sav", "--set", "analyses.weighted.model=a + C(school)"]
    shell("run", study, *QUICK, *changes)
    shell("report", "cohort", "--output", "report.html")
    assert "school: &lt;b&gt;Secondary" in (shell.folder / "report.html").read_text()
    assert "school[2]," in shell("results", "cohort", "--format", "csv").stdout


def test_a_columns_name_stays_text_in_what_is_written(shell, study):
    people().assign(**{"=2+2": 1, 'a "b"': 2}).to_csv(shell.folder / "people.csv", index=False)
    for kind in ("csv", "json", "xlsx"):
        shell("data", study, "--output", f"out.{kind}")
    assert "'=2+2" in pd.read_csv(shell.folder / "out.csv")
    first = json.loads((shell.folder / "out.json").read_text())[0]
    assert (first["id"], first["=2+2"], first['a "b"']) == (1, 1, 2)
    names = openpyxl.load_workbook(shell.folder / "out.xlsx").active[1]
    assert {cell.value: cell.data_type for cell in names}["=2+2"] == "s"


def gzip_of_8_gigabytes(path):
    path.write_bytes(gzip.compress(b"id,x\n") + gzip.compress(b"1,1\n" * (1 << 22)) * 512)


def sheet_with_a_cell_in_its_last_corner(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "id", 1
    book.save(path)


def zip_of_300_megabytes(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("people.csv", b"0" * 300_000_000)


def r_vector_that_claims_16_gigabytes(path):
    path.write_bytes(b"X\n" + b"".join(k.to_bytes(4) for k in (2, 0x40000, 0x20300, 14, 2**31 - 1)))


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("big.csv.gz", gzip_of_8_gigabytes, "unpacks to more than 200 times its size"),
        ("big.zip", zip_of_300_megabytes, "unpacks to more than 200 times its size"),
        ("big.xlsx", sheet_with_a_cell_in_its_last_corner, "cells is the most"),
        ("big.rds", r_vector_that_claims_16_gigabytes, "cut short"),
    ],
)
def test_a_small_file_cannot_take_all_memory(shell, study, name, write, message):
    write(shell.folder / name)
    capped = f'ulimit -v {MEMORY_CAP_IN_KB} && exec cohortq validate "$0" --set data.path={name}'
    assert message in shell.run(["sh", "-c", capped, study], expect=2, OPENBLAS_NUM_THREADS="1").stderr
