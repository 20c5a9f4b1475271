"""Intervals, from a standard error or from resamples."""

import math
from statistics import NormalDist

import numpy as np

from cohortq.common.arrays import Flags, Floats
from cohortq.results.vocabulary import Quantity
from cohortq.spec.schema import Bootstrap


def critical_value(level: float, freedom: float = math.inf) -> float:
    """Of the normal distribution, or of Student's t with so many degrees of freedom."""
    if freedom == math.inf:
        return NormalDist().inv_cdf(0.5 + level / 2)
    from scipy.special import stdtrit  # here, because reading results must stay quick

    return float(stdtrit(freedom, 0.5 + level / 2))


def wald(estimate: Floats, se: Floats, log_scale: Flags, level: float) -> tuple[Floats, Floats]:
    """Symmetric, or symmetric on the log scale, where the error is se / estimate."""
    half = critical_value(level) * se
    with np.errstate(all="ignore"):
        factor = np.exp(half / estimate)
        lower = np.where(log_scale, estimate / factor, estimate - half)
        upper = np.where(log_scale, estimate * factor, estimate + half)
    return lower, upper


def unbounded(draws: Floats, kind: Quantity) -> Flags:
    """The resamples that are infinite on the scale of the interval. For a ratio, 0 is so too."""
    return np.isinf(draws) | (kind.log_scale & (draws == 0))


def bootstrap_interval(
    estimate: float, draws: Floats, kind: Quantity, bootstrap: Bootstrap
) -> dict[str, float]:
    """`se`, `lower` and `upper`. Unbounded resamples have no normal interval, so percentiles stand in."""
    is_certain = kind.probability and np.abs(draws - round(estimate)).max() < 1e-12
    if is_certain or (kind.counts_events and not draws.any()):
        # Resamples cannot show an event that the data lack, so their agreement is no certainty.
        return dict.fromkeys(("se", "lower", "upper"), math.nan)
    z = critical_value(bootstrap.level)
    with np.errstate(all="ignore"):
        se = float(draws.std(ddof=1))
        if bootstrap.interval == "percentile" or unbounded(draws, kind).any():
            tail = (1 - bootstrap.level) / 2
            ordered = np.sort(draws)
            lower = _percentile(ordered, tail)
            upper = _percentile(ordered, 1 - tail)
        elif kind.log_scale:
            factor = np.exp(z * np.log(draws).std(ddof=1))
            lower = estimate / factor
            upper = estimate * factor
        else:
            lower = estimate - z * se
            upper = estimate + z * se
    return {"se": se, "lower": float(lower), "upper": float(upper)}


def _percentile(ordered: Floats, share: float) -> float:
    """As np.quantile, but any step towards an infinite value is infinite."""
    position = share * (len(ordered) - 1)
    below = ordered[math.floor(position)]
    above = ordered[math.ceil(position)]
    if math.isinf(below) or math.isinf(above):
        return float(below if math.isinf(below) else above)
    return float((above - below) * (position % 1) + below)
