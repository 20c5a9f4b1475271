"""A study is prepared once on a machine, and its workers map the same file."""

import gc
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import cohortq
from cohortq.common.aside import setting_aside
from cohortq.errors import StudyFailed
from cohortq.study import plan_file
from cohortq.study.plans.base import Interrupted
from cohortq.study.preparation import prepare_study
from cohortq_db import management
from cohortq_db.schema import connect
from cohortq_db.submission import store_study
from cohortq_service import Client
from cohortq_workers import plans, resources, sharing
from cohortq_workers.plans import Plans
from support.servers import eventually

pytestmark = pytest.mark.skipif(not sharing.IS_POSSIBLE, reason="studies are shared only on Linux")

WEIGHTS = [{"exposure": "a", "model": "l + x + lag(a)", "numerator": "lag(a)"}]
EXPOSURE = {"name": "a", "model": "l + x + lag(a)"}
STRATEGIES = {"never": {"a": 0}, "always": {"a": 1}}
SEQUENTIAL = {"event": "y", "model": "a + l + x", "strategies": STRATEGIES, "times": [3]}
GFORMULA = {
    "method": "gformula",
    "samples": 500,
    "variables": [
        {"name": "l", "type": "normal", "model": "lag(l) + lag(a) + C(site)"},
        {"name": "a", "type": "binary", "model": "l + x + lag(a)"},
    ],
    "outcomes": [{"name": "y", "model": "a + l + x + t"}],
    "strategies": STRATEGIES,
}
ANALYSES = {
    "gformula": GFORMULA,
    "cox": {"method": "cox", "event": "y", "model": "a", "weights": WEIGHTS, "ties": "efron"},
    "poisson": {"method": "poisson", "outcome": "y", "model": "a + l"},
    "rates": {"method": "rates", "event": "y", "model": "a + x"},
    "linear": {"method": "linear", "outcome": "l", "model": "lag(a) + x"},
    "standardization": {
        "method": "standardization",
        "event": "y",
        "model": "first(a) + x + t",
        "strategies": STRATEGIES,
    },
    "weighted_km": {
        "method": "weighted_km",
        "event": "y",
        "weights": WEIGHTS,
        "strategies": STRATEGIES,
        "times": [2],
    },
    "snaftm": {"method": "snaftm", "event": "y", "exposure": EXPOSURE, "follow_up_end": 14},
    "sncftm": {"method": "sncftm", "event": "y", "exposure": EXPOSURE, "follow_up_end": 14},
    "ltmle": {"method": "ltmle", **SEQUENTIAL, "weights": [{"exposure": "a", "model": "l + x + lag(a)"}]},
    "trials": {
        "method": "target_trials",
        "event": "y",
        "treatment": "a",
        "eligible": "lag(a) == 0",
        "model": "arm + x",
    },
}


def cohort(people, periods=14):
    random = np.random.default_rng(5)
    x = random.normal(size=people).repeat(periods)
    level = random.normal(size=people * periods) + 0.3 * x
    frame = pd.DataFrame(
        {
            "id": np.arange(people).repeat(periods),
            "t": np.tile(np.arange(periods), people),
            "site": np.array(list("abc"))[random.integers(3, size=people)].repeat(periods),
            "x": x,
            "l": level,
            "a": (random.logistic(size=len(x)) < 0.4 * level).astype(int),
            "y": (random.logistic(size=len(x)) < 0.3 * level - 4.5).astype(int),
        }
    )
    return frame[frame.groupby("id").y.cumsum() - frame.y == 0]


def spec(analyses):
    return {
        "name": "shared",
        "data": {"id": "id", "time": "t"},
        "bootstrap": {"replicates": 6},
        "analyses": analyses,
    }


def encoded(plan):
    return [plan.run("", 2, 3).encode(), plan.run("", 0, 1).encode()]


def files_mapped(process="self"):
    """Their inodes."""
    lines = Path(f"/proc/{process}/maps").read_text().splitlines()
    return {line.split()[4] for line in lines if "/for-plans/" in line}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The temporary folder, of this process and of those that it starts."""
    (path := tmp_path / "for-plans").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(path))
    monkeypatch.setenv("TMPDIR", str(path))
    yield path
    gc.collect()


@pytest.fixture
def stored(tmp_path, monkeypatch, folder):
    monkeypatch.setattr(plans, "LEAST_ROWS_SHARED", 0)
    prepared = prepare_study(spec({"it": GFORMULA}) | {"description": str(tmp_path)}, data=cohort(300))
    with closing(connect(f"sqlite:///{tmp_path}/studies.db")) as database:
        yield database, store_study(database, prepared), encoded(prepared.plan)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_plan_from_its_file_gives_the_same_bits(name, monkeypatch, folder):
    monkeypatch.setattr("cohortq.methods.gformula.fitting._BYTES_TO_RELEASE", 0)
    alone, shared = (prepare_study(spec({name: ANALYSES[name]}), data=cohort(1500)).plan for _ in range(2))
    with closing(plan_file.PlanFile()) as file, setting_aside(file.set_aside):
        shared.prepare_for_sharing()
        descriptor = file.finish(shared)
    loaded = plan_file.load(descriptor)
    os.close(descriptor)
    del shared
    gc.collect()
    assert np.isfinite(alone.run("", 2, 3).values).any()
    assert encoded(loaded) == encoded(alone)


def test_views_stay_views_and_a_write_stays_in_its_process(folder):
    whole = np.arange(24.0).reshape(4, 6)
    with closing(plan_file.PlanFile()) as file:
        descriptor = file.finish([whole, whole[::-1, 1::2], whole.T, whole])
    first, second = plan_file.load(descriptor), plan_file.load(descriptor)
    assert os.fstat(descriptor).st_nlink == 0 and os.fstat(descriptor).st_mode & 0o077 == 0
    os.close(descriptor)
    first[0][3, 1] = -1
    assert first[1][0].tolist() == [-1, 21, 23] and first[2][1, 3] == -1 and first[3] is first[0]
    assert (second[0] == whole).all()


def test_the_second_reads_no_data_and_the_file_goes_when_the_study_ends(stored, monkeypatch, folder):
    database, study, expected = stored
    first, second = (Plans(database, 30, shared=True) for _ in range(2))
    assert encoded(first.of(study)) == expected
    monkeypatch.setattr(plans, "load_dataset", None)
    assert encoded(second.of(study)) == expected
    assert len(files_mapped()) == 1 and not list(folder.iterdir())
    monkeypatch.setattr(plans, "_IDLE_SECONDS", 0)
    first.drop_ended_studies()
    second.drop_ended_studies()
    assert files_mapped()
    management.cancel(database, study)
    first.drop_ended_studies()
    second.drop_ended_studies()
    assert not files_mapped()
    assert not [link for link in Path("/proc/self/fd").iterdir() if "for-plans" in os.path.realpath(link)]


@pytest.mark.parametrize("name", ANALYSES)
def test_a_plan_that_is_handed_over_gives_the_bits_of_one_made_from_the_database(
    name, tmp_path, monkeypatch, folder
):
    monkeypatch.setattr(plans, "LEAST_ROWS_SHARED", 0)
    cohort(600).assign(unused=0.1234567).to_csv(tmp_path / "cohort.csv", index=False)
    prepared = prepare_study(spec({name: ANALYSES[name]}), {"data.path": str(tmp_path / "cohort.csv")})
    with closing(connect(f"sqlite:///{tmp_path}/studies.db")) as database:
        study = store_study(database, prepared)
        expected = encoded(Plans(database, 30, shared=False).of(study))
        monkeypatch.setattr(plans, "load_dataset", None)
        with closing(plans.hand_over(database, study, prepared.plan)):
            handed = Plans(database, 30, shared=True).of(study)
    assert encoded(handed) == expected
    assert "unused" not in handed._table.columns


def test_a_plan_that_cannot_be_handed_over_leaves_the_workers_to_make_their_own(stored):
    database, study, expected = stored
    plan = prepare_study(spec({"it": GFORMULA}), data=cohort(300)).plan
    plan.prepare_for_sharing = lambda: 1 / 0
    assert plans.hand_over(database, study, plan) is None
    holder = Plans(database, 30, shared=True)
    assert encoded(holder.of(study)) == expected
    holder.clear()


def test_a_study_that_has_ended_is_not_prepared_again(stored):
    database, study, _ = stored
    management.cancel(database, study)
    assert (
        plans.hand_over(database, study, prepare_study(spec({"it": GFORMULA}), data=cohort(300)).plan) is None
    )


def test_without_a_folder_to_write_in_each_prepares_its_own(stored, folder, caplog):
    database, study, expected = stored
    folder.rmdir()
    holders = [Plans(database, 30, shared=True) for _ in range(2)]
    assert [encoded(holder.of(study)) for holder in holders] == [expected, expected]
    assert "each worker holds its own copy" in caplog.text and "TMPDIR" in caplog.text
    holders[0].clear()


def test_on_a_full_disk_each_prepares_its_own(stored, monkeypatch, caplog):
    database, study, expected = stored
    monkeypatch.setattr("cohortq.methods.gformula.fitting._BYTES_TO_RELEASE", 0)
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: open("/dev/full", "w+b"))  # noqa: SIM115
    holder = Plans(database, 30, shared=True)
    assert encoded(holder.of(study)) == expected and "No space left" in caplog.text
    holder.clear()


@pytest.fixture
def host(tmp_path):
    """Another process, which never finishes preparing."""
    key = tmp_path.name + str(os.getpid())
    code = f"from cohortq_workers.sharing import *; host = host_or_file({key!r}, 9, bool); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        yield key, process
        process.kill()


def test_a_guest_waits_for_a_host_that_lives_and_takes_the_place_of_one_that_is_killed(host):
    key, process = host
    threading.Timer(2.5, process.kill).start()
    successor = sharing.host_or_file(key, 2, bool)
    assert isinstance(successor, sharing.Host)
    successor.close()


def test_a_guest_can_be_cancelled_and_gives_up_on_a_frozen_host(host):
    key, process = host
    with pytest.raises(Interrupted):
        sharing.host_or_file(key, 9, iter([False, False, True]).__next__)
    process.send_signal(signal.SIGSTOP)
    assert sharing.host_or_file(key, 0.3, bool) is None


def test_another_user_is_sent_nothing(tmp_path, monkeypatch):
    key = tmp_path.name + str(os.getpid())
    owner = os.geteuid()
    with closing(sharing.host_or_file(key, 9, bool)) as host, socket.socket(socket.AF_UNIX) as guest:
        host.offer(os.open(os.devnull, os.O_RDONLY))
        os.close(sharing.host_or_file(key, 9, bool))
        monkeypatch.setattr(os, "geteuid", lambda: owner + 1)
        guest.connect(f"\0cohortq-{owner}-{key}")
        assert socket.recv_fds(guest, 1, 1)[:2] == (b"", [])


def test_workers_map_one_file_and_give_the_numbers_of_one_process(tmp_path, folder):
    frame = cohort(8000)
    study = spec({name: ANALYSES[name] for name in ("gformula", "cox")}) | {"bootstrap": {"replicates": 150}}
    assert len(frame) > plans.LEAST_ROWS_SHARED

    def inodes_of_workers():
        children = psutil.Process().children()
        inodes = [inode for child in children if child not in others for inode in files_mapped(child.pid)]
        return len(inodes) > 1 and inodes

    others = psutil.Process().children()
    with Client(home=tmp_path / "home") as client, ThreadPoolExecutor() as threads:
        endless = threads.submit(
            client.run, study | {"bootstrap": {"replicates": 100_000}}, data=frame, workers=3
        )
        try:
            inodes = eventually(inodes_of_workers, 300)
        finally:
            client.cancel(1)
        assert isinstance(endless.exception(), StudyFailed)
        results = client.run(study, data=frame, workers=3)
    assert len(set(inodes)) == 1 and not list(folder.iterdir())
    columns = ["estimate", "se", "lower", "upper"]
    pd.testing.assert_frame_equal(results[columns], cohortq.analyze(frame, study)[columns], check_exact=True)


def test_workers_are_as_many_as_the_memory_has_room_for(tmp_path, monkeypatch):
    (tmp_path / "meminfo").write_text(f"MemAvailable: {16 << 20} kB")
    monkeypatch.setattr(resources, "MEMORY", tmp_path / "meminfo")
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "none")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(24))
    small, shared, private, too_large = (
        resources.room(resources.Need.of(rows, shared=is_shared))
        for rows, is_shared in ((1000, True), (10**7, True), (10**7, False), (10**9, True))
    )
    assert [room.processes for room in (small, shared, private, too_large)] == [24, 8, 3, 1]
    assert (
        not small.is_set_by_memory and shared.reason == "as many as fit in 16,384 MB, the memory that is free"
    )
