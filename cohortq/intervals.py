"""Normal-theory intervals."""

from statistics import NormalDist

import numpy as np

from cohortq.arrays import Flags, Floats


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)


def wald(estimate: Floats, se: Floats, ratio: Flags, level: float) -> tuple[Floats, Floats]:
    """Symmetric, or for a ratio symmetric on the log scale, where the error is se / estimate."""
    half = critical_value(level) * se
    with np.errstate(all="ignore"):
        factor = np.exp(half / estimate)
        return np.where(ratio, estimate / factor, estimate - half), np.where(
            ratio, estimate * factor, estimate + half
        )
