"""What a reader must know about a set of weights."""

from collections.abc import Mapping

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.kernels.groups import moments_by
from cohortq.results.vocabulary import Key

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


def nonpositivity_warnings(nonpositive: dict[str, float]) -> list[Note]:
    return [
        warning(
            f"nonpositivity: on {share:.1%} of the rows, some value of '{column}' cannot happen. "
            "Weights cannot stand in for people who do not exist, so the estimate may be biased."
        )
        for column, share in nonpositive.items()
        if share > 0
    ]


def dominance_warnings(weight: Floats, count: Floats) -> list[Note]:
    effective_share = (count @ weight) ** 2 / (count @ weight**2) / count.sum()
    if not effective_share < 0.1:
        return []
    return [
        warning(
            f"a few large weights (up to {weight.max():.3g}) dominate: the rows count as {effective_share:.2%} of "
            "their number. Consider a `numerator`, or `truncate`."
        )
    ]
