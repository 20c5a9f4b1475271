"""How an estimator did in a simulation, each measure with its Monte Carlo error.

The definitions are those of Morris, White and Crowther, Statistics in Medicine 2019; 38: 2074.
"""

import math

import numpy as np

from cohortq.common.arrays import Flags, Floats


def performance(values: Floats, truth: float | None, null: float | None) -> dict[str, float]:
    """`values` is (replicates, 4): estimate, se, lower and upper of the replicates that gave an estimate.

    The model's error, the coverage and the power are over those of them that have an error or an interval.
    """
    estimate, se, lower, upper = np.ascontiguousarray(values.T)
    n = len(estimate)
    spread = _sd(estimate)
    measures = {"estimate": float(estimate.mean())}
    measures |= _measure("empirical_se", spread, spread / math.sqrt(max(2 * (n - 1), 1)))
    if len(se := se[~np.isnan(se)]):
        measures |= _root_mean("model_se", se * se)
    has_interval = ~np.isnan(lower) & ~np.isnan(upper)
    lower = lower[has_interval]
    upper = upper[has_interval]
    intervals = has_interval.any()
    if intervals and null is not None:
        measures |= _share("power", (lower > null) | (upper < null))
    if truth is None:
        return measures
    measures |= _measure("bias", measures["estimate"] - truth, spread / math.sqrt(n))
    measures |= _root_mean("rmse", (estimate - truth) ** 2)
    if truth != 0:
        measures |= _measure("relative_bias", measures["bias"] / truth, measures["bias_mcse"] / abs(truth))
    if intervals:
        measures |= _share("coverage", (lower <= truth) & (truth <= upper))
    return measures


def _sd(x: Floats) -> float:
    return float(x.std(ddof=1)) if len(x) > 1 else math.nan


def _measure(name: str, value: float, mcse: float) -> dict[str, float]:
    return {name: value, f"{name}_mcse": mcse}


def _root_mean(name: str, squares: Floats) -> dict[str, float]:
    """The error of the root comes from that of the mean by the delta method."""
    root = math.sqrt(squares.mean())
    return _measure(name, root, _sd(squares) / math.sqrt(len(squares)) / (2 * root) if root else 0.0)


def _share(name: str, hits: Flags) -> dict[str, float]:
    share = float(hits.mean())
    return _measure(name, share, math.sqrt(share * (1 - share) / len(hits)))
