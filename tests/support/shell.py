"""The command line, as a user runs it."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

PROGRAMS = Path(sys.executable).parent


def clean_environment():
    ours = ("COHORTQ_", "PG", "FLOWER_", "CELERY_", "SLURM_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(ours)}
    return {**environment, "PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}


class Shell:
    def __init__(self, folder):
        self.folder, self.environment, self._started = folder, clean_environment(), []

    def __call__(self, *arguments, expect=0, **settings):
        return self.run(["cohortq", *arguments], expect, **settings)

    def run(self, command, expect=0, **settings):
        done = subprocess.run(
            list(map(str, command)),
            cwd=self.folder,
            env={**self.environment, **settings},
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert expect is None or done.returncode == expect, done.stderr
        assert expect is None or "Traceback" not in done.stderr, done.stderr
        return done

    def error(self, *arguments, **settings):
        """The one message of a command that is refused."""
        done = self(*arguments, expect=2, **settings)
        assert done.stderr.startswith("Error: ") and done.stderr.count("\n") == 1, done.stderr
        return done.stderr

    def start(self, *arguments, program="cohortq", **settings):
        """In the background. What it prints is in the file `process.log`."""
        log = self.folder / f"process-{len(self._started)}.log"
        with log.open("w") as out:
            process = subprocess.Popen(
                [program, *map(str, arguments)],
                cwd=self.folder,
                env={**self.environment, **settings},
                stdout=out,
                stderr=out,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(
                    signal.SIGINT, signal.SIG_DFL
                ),  # a shell's & would ignore it
            )
        process.log = log
        self._started.append(process)
        return process

    def close(self):
        for process in reversed(self._started):
            process.terminate()
        for process in self._started:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(40)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
