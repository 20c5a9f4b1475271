"""What a reader must know about a set of weights."""

from collections.abc import Mapping

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.kernels.groups import moments_by
from cohortq.results import Key

_SUMMARIES = ("weight_mean", "weight_max", "effective_n")


def weight_diagnostics(
    weight: Floats,
    count: Floats,
    period: Floats | None,
    bounds: Ints,
    nonpositive: Mapping[str, Floats | float],
) -> tuple[list[Key], Floats]:
    """Over the uncensored rows, and on period data also for each period.

    The values are (data sets, keys), NaN where a data set has no such period. `bounds` divides the rows.
    """
    names = _SUMMARIES if period is None else _SUMMARIES[:2]
    keys = [Key(name) for name in names]
    values = _summaries(moments_by(weight, count, bounds, weight[:0], 0.0, 1))[: len(names)]
    if period is not None:
        origin = period.min()
        moments = moments_by(weight, count, bounds, period, origin, int(period.max() - origin) + 1)
        present = np.flatnonzero(moments[0].any(axis=0))
        keys += [Key(name, time=end) for name in _SUMMARIES for end in (present + origin + 1).tolist()]
        values += _summaries(moments[:, :, present])
    keys += [Key("nonpositivity", term=column) for column in nonpositive]
    return keys, np.column_stack([*values, *map(np.atleast_1d, nonpositive.values())])


def _summaries(moments: Floats) -> list[Floats]:
    rows, sums, squares, most = moments
    with np.errstate(invalid="ignore"):
        return [sums / rows, np.where(rows > 0, most, np.nan), sums**2 / squares]


def weight_warnings(weight: Floats, count: Floats, nonpositive: dict[str, float]) -> list[str]:
    notes = [
        f"nonpositivity: on {share:.1%} of the rows, some value of '{column}' cannot happen. "
        "Weights cannot stand in for people who do not exist, so the estimate may be biased."
        for column, share in nonpositive.items()
        if share > 0
    ]
    if (share := (count @ weight) ** 2 / (count @ weight**2) / count.sum()) < 0.1:
        notes.append(
            f"a few large weights (up to {weight.max():.3g}) dominate: the rows count as {share:.2%} of their "
            "number. Consider a `numerator`, or `truncate`."
        )
    return notes


def imbalance(x: Floats, y: Floats, weight: Floats, kind: str) -> Floats:
    """For each column of x, how far it is from being unrelated to y, in its unweighted standard deviations.

    That is the widest gap between the means at two levels of a "category"; the gap between the uncensored and
    everybody for "censoring"; and the size of the correlation for a "number".
    """
    spread = x.std(axis=1)
    if kind == "number":
        own = y - np.average(y, weights=weight)
        gap = np.abs((x * weight) @ own) / weight.sum() / np.sqrt(np.average(own**2, weights=weight))
    elif kind == "censoring":
        gap = np.abs(np.average(x[:, y == 0], axis=1, weights=weight[y == 0]) - x.mean(axis=1))
    else:
        gap = np.ptp(
            [np.average(x[:, y == level], axis=1, weights=weight[y == level]) for level in np.unique(y)],
            axis=0,
        )
    return np.divide(gap, spread, out=np.zeros(len(x)), where=spread > 0)
