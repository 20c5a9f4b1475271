"""What a reader must know about a set of weights."""

import numpy as np

from cohortq.arrays import Floats
from cohortq.kernels.groups import moments_by
from cohortq.results import Key


def weight_diagnostics(
    weight: Floats, count: Floats, period: Floats | None, nonpositive: dict[str, float]
) -> dict[Key, float]:
    """Over the uncensored rows, and on period data also for each period."""
    total = float(count @ weight)
    found = {Key("weight_mean"): total / float(count.sum()), Key("weight_max"): float(weight.max())}
    if period is None:
        found[Key("effective_n")] = total**2 / float(count @ weight**2)
    else:
        origin = period.min()
        by_period = moments_by(weight, count, period, origin, int(period.max() - origin) + 1)
        present = np.flatnonzero(by_period[:, 0])
        rows, sums, squares, most = by_period[present].T
        for name, values in (
            ("weight_mean", sums / rows),
            ("weight_max", most),
            ("effective_n", sums**2 / squares),
        ):
            found |= {
                Key(name, time=end): value
                for end, value in zip((present + origin + 1).tolist(), values.tolist(), strict=True)
            }
    return found | {Key("nonpositivity", term=column): share for column, share in nonpositive.items()}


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
