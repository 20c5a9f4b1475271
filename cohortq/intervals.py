"""Intervals, from a standard error or from resamples."""

from statistics import NormalDist

import numpy as np

from cohortq.arrays import Flags, Floats
from cohortq.spec.schema import Bootstrap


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


def bootstrap_interval(estimate: float, draws: Floats, ratio: bool, bootstrap: Bootstrap) -> dict[str, float]:
    z = critical_value(bootstrap.level)
    with np.errstate(all="ignore"):
        se = float(draws.std(ddof=1))
        if bootstrap.interval == "percentile":
            tail = (1 - bootstrap.level) / 2
            places = np.arange(len(draws))  # as np.quantile, without its cost for each call
            lower, upper = np.interp([tail * places[-1], (1 - tail) * places[-1]], places, np.sort(draws))
        elif ratio:
            # A ratio of 0 has no logarithm, and then the delta method stands in.
            factor = np.exp(z * (np.log(draws).std(ddof=1) if draws.all() else np.divide(se, estimate)))
            lower, upper = estimate / factor, estimate * factor
        else:
            lower, upper = estimate - z * se, estimate + z * se
    return {"se": se, "lower": float(lower), "upper": float(upper)}
