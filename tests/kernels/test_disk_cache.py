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


def test_a_log_is_told_too_but_a_refusal_stays_one_line(shell, tmp_path):
    (tmp_path / "a.csv").write_text("y,x\n1,2\n2,5\n4,5\n3,1\n")
    (tmp_path / "a.toml").write_text(
        'name = "a"\ndata.path = "a.csv"\nanalyses.it = { method = "linear", outcome = "y", model = "x" }'
    )
    caches = [{"XDG_CACHE_HOME": str(tmp_path / name)} for name in "ab"]
    shell.error("run", "a.toml", "--set=analyses.it.model=z", **caches[0])
    assert list((tmp_path / "a").glob("**/*.kernel"))
    assert shell("run", "a.toml", **caches[1]).stderr.count("Compiling the numerical code") == 1
    assert "Compiling" not in shell("run", "a.toml", **caches[1]).stderr


CALLER = """
import sys
import numpy as np
from cohortq.kernels import matrix
if sys.argv[1:]:  # so that the callee gets another serial number
    matrix.longest_group(np.arange(2))
x = matrix.Matrix(np.array([[1.0, 2.0]]), np.array([[1.0, 2.0, 3.0]]), np.array([0, 1, 3]), np.arange(2))
print(matrix.predictor(x, np.array([10.0, 1.0])).tolist(), end=" ")
print(*(len(kernel.stats.cache_hits) for kernel in (matrix.predictor, matrix.group_predictor)))
"""


def test_a_stored_kernel_finds_its_callee_though_another_process_has_compiled_that_anew(shell, tmp_path):
    def run(*arguments):
        return shell.run(["python", "-c", CALLER, *arguments], XDG_CACHE_HOME=str(tmp_path)).stdout.strip()

    outputs = [run(), run()]
    (callee,) = tmp_path.glob("**/*.group_predictor-*.kernel")
    callee.unlink()
    outputs += [run("other"), run()]
    assert outputs == [f"[11.0, 22.0, 23.0] {hits}" for hits in ("0 0", "1 1", "1 0", "1 1")]
