import os
import pty
import subprocess
import sys

from cohortq.kernels.disk_cache import KernelFiles

SCRIPT = """
import fcntl
import numpy as np
del fcntl.flock  # as on a disk that has none
from cohortq.kernels.matrix import group_starts
print(group_starts(np.array([4, 4, 7])).tolist(), len(group_starts.stats.cache_hits))
"""


def test_a_damaged_cache_costs_one_compilation(shell, tmp_path):
    def run():
        return shell.run(["python", "-c", SCRIPT], XDG_CACHE_HOME=str(tmp_path / "cache")).stdout.strip()

    compiled = run()
    (file,) = tmp_path.glob("cache/**/*.kernel")
    file.write_bytes(b"")
    assert [compiled, run(), run()] == ["[0, 2, 3] 0", "[0, 2, 3] 0", "[0, 2, 3] 1"]


def test_any_damage_to_a_file_is_a_miss(tmp_path):
    files = KernelFiles(tmp_path, "name", __file__)
    files.save("key", "code")
    (file,) = tmp_path.glob("*.kernel")
    whole = file.read_bytes()
    assert (files.load("key"), files.load("other")) == ("code", None)
    for damaged in (whole[:-1], whole.replace(b"code", b"c0de"), bytes(len(whole))):
        file.write_bytes(damaged)
        assert files.load("key") is None


def test_somebody_at_a_terminal_is_told_once_that_it_compiles(shell, tmp_path):
    script = (
        "from cohortq_service.cli.first_run import *; explain_compiling()"
        + SCRIPT
        + "group_starts(np.ones(2))"
    )
    environment = shell.environment | {"XDG_CACHE_HOME": str(tmp_path)}
    screen, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-c", script], env=environment, stderr=terminal, stdout=terminal, check=True
    )
    assert os.read(screen, 4000).count(b"Compiling the numerical code") == 1
    for end in (screen, terminal):
        os.close(end)
