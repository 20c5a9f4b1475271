"""What a reader must know about a set of weights."""

import numpy as np

from cohortq.arrays import Floats
from cohortq.results import Key


def weight_diagnostics(
    weight: Floats, period: Floats | None, nonpositive: dict[str, float]
) -> dict[Key, float]:
    """Over the uncensored rows. On period data the effective sample size is given for each period."""
    found = {Key("weight_mean"): float(weight.mean()), Key("weight_max"): float(weight.max())}
    if period is None:
        found[Key("effective_n")] = float(weight.sum() ** 2 / (weight @ weight))
    else:
        times, index = np.unique(period, return_inverse=True)
        sizes = np.bincount(index, weight) ** 2 / np.bincount(index, weight * weight)
        found |= {
            Key("effective_n", time=t + 1): n for t, n in zip(times.tolist(), sizes.tolist(), strict=True)
        }
    return found | {Key("nonpositivity", term=column): share for column, share in nonpositive.items()}


def weight_warnings(weight: Floats, nonpositive: dict[str, float]) -> list[str]:
    notes = [
        f"nonpositivity: on {share:.1%} of the rows, some value of '{column}' cannot happen. "
        "Weights cannot stand in for people who do not exist, so the estimate may be biased."
        for column, share in nonpositive.items()
        if share > 0
    ]
    if (share := weight.sum() ** 2 / (weight @ weight) / len(weight)) < 0.1:
        notes.append(
            f"a few large weights (up to {weight.max():.3g}) dominate: the rows count as {share:.2%} of their "
            "number. Consider a `numerator`, or `truncate`."
        )
    return notes
