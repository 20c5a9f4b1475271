"""Ctrl-C and SIGTERM can come at any line."""

import gc
import sqlite3
import subprocess
import sys
from contextlib import closing
from itertools import count

import pytest
from sqlalchemy import RootTransaction, event, text

from cohortq.errors import InputError
from cohortq_db.database import Database


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
def test_a_query_that_is_interrupted_leaves_no_lock_on_the_file(tmp_path, stop):
    with closing(Database(f"sqlite:///{tmp_path}/a.db")) as database:
        with database.write() as connection:
            connection.execute(text("CREATE TABLE t AS SELECT 1 UNION SELECT 2"))
        with pytest.raises(stop), database.read() as connection:
            unread = connection.execute(text("SELECT * FROM t"))
            raise stop
        with closing(sqlite3.connect(tmp_path / "a.db", timeout=0)) as other:
            assert other.execute("PRAGMA journal_mode = delete").fetchone() == ("delete",)
            other.execute("BEGIN EXCLUSIVE")
        with database.read() as connection:
            assert connection.scalar(text("SELECT count(*) FROM t")) == 2
        del unread


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("moment", ["commit", "reset"])
def test_a_stop_as_a_transaction_ends_is_not_taken_for_a_fault(database, monkeypatch, caplog, stop, moment):
    def interrupt(*_):
        raise stop

    with monkeypatch.context() as patch, pytest.raises(stop), database.write():
        if moment == "commit":
            patch.setattr(RootTransaction, "_do_commit", interrupt)
        else:
            event.listen(database.engine, "reset", interrupt, once=True)
    assert not caplog.records
    with database.write() as connection:
        assert connection.scalar(text("SELECT count(*) FROM studies")) == 0


def stopped_at_call(number, action):
    """Whether `action` makes so many calls. Python looks for a signal as each function begins."""
    calls = count(1)
    came = False

    def trace(frame, *_):
        nonlocal came
        if frame.f_lasti < 6 and next(calls) == number:  # not a generator that resumes
            came = True
            raise SystemExit(143)

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except SystemExit:
        pass
    finally:
        sys.settrace(before)
    return came


@pytest.mark.filterwarnings("ignore")  # of what is left half done, as it is collected
@pytest.mark.parametrize("kind", ["read", "write", "write_each"])
def test_a_stop_at_any_call_of_a_transaction_is_not_turned_into_an_error(database, kind):
    def transact():
        with getattr(database, kind)() as connection:
            assert connection.scalar(text("SELECT count(*) FROM studies")) == 0

    gc.disable()  # no lock may wait for a collection
    try:
        for number in count(1):
            transact()
            if not stopped_at_call(number, transact):
                break
    finally:
        gc.enable()
        gc.collect()
    assert number > 100


def test_an_error_of_the_handler_of_a_stop_is_still_an_error(database):
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(InputError), database.read():
            raise InputError("there is no such study.")  # noqa: B904


COMMAND = """
import signal, sys, time
from cohortq_service import cli

class Destroyed:
    def __del__(self):
        signal.raise_signal(int(sys.argv[2]))

@cli.app.command()
def lost(number: int):
    Destroyed()
    time.sleep(60)

@cli.app.command()
def replaced(number: int):
    try:
        signal.raise_signal(number)
    finally:
        raise RuntimeError("could not tidy up")

signal.signal(signal.SIGINT, signal.default_int_handler)
cli.main()
"""


@pytest.mark.parametrize("number", [2, 15])
@pytest.mark.parametrize("fate", ["lost", "replaced"])
def test_a_command_ends_quietly_whatever_becomes_of_the_signal(fate, number):
    ended = subprocess.run([sys.executable, "-c", COMMAND, fate, str(number)], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (128 + number, "")
