"""A method that takes its time, or brings down its worker, on request. `install` registers it as an extension."""

import os
import shutil
import time
from pathlib import Path

from cohortq import EstimationError
from cohortq.extension import Method, Result


class Trouble(Method):
    columns = ("z",)

    def __init__(self, options):
        self.options = options

    def estimate(self, data, counts, random):
        """It misbehaves in resamples, for as long as the file `while` exists.

        While the file `hold` exists, no resample ends.
        """
        while (counts != 1).any() and "hold" in self.options and Path(self.options["hold"]).exists():
            time.sleep(0.02)
        if (counts != 1).any() and Path(self.options.get("while", ".")).exists():
            time.sleep(self.options.get("sleep", 0))
            if self.options.get("does") == "exit":
                os.kill(os.getpid(), 9)
            if self.options.get("does") == "allocate":
                bytearray(2**60)
            if self.options.get("does") == "refuse":
                raise EstimationError("it was asked to.")
        return [Result("mean_z", counts @ data["z"] / counts.sum() + random.random())]


def install(folder):
    """Gives the PYTHONPATH under which `method = "trouble"` exists."""
    info = folder / "site" / "trouble-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: trouble\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cohortq.methods]\ntrouble = trouble:Trouble\n")
    shutil.copy(__file__, info.parent)
    return str(info.parent)
