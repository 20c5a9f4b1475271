"""Effect modification: results within each level of a column, and how a strategy's effect differs between levels."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cohortq.analysis.curve_rows import ReportedCurve
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.errors import InputError
from cohortq.results.vocabulary import Key

_MOST_LEVELS = 100
_DIFFERENCES = ("risk_difference", "mean_difference")
_RATIOS = ("risk_ratio", "mean_ratio")


def levels_of(cohort: Cohort, column: str, rows: Ints) -> dict[str, Ints]:
    """Each level's name, such as sex=1, and its positions in `rows`."""
    levels = members(stratify(cohort, [column], rows))
    return {stratum_name(cohort, [column], rows[positions[0]]): positions for positions in levels}


def compared_levels(cohort: Cohort, column: str, levels: Sequence[str]) -> list[tuple[str, str]]:
    """Each level but the reference, with that: the lowest number, or the first text in the alphabet."""
    if len(levels) > _MOST_LEVELS:
        raise InputError(f"subgroups: '{column}' has {len(levels):,} levels. Derive a column with fewer.")
    reference = levels[0] if cohort.scope.columns[column] is None else min(levels)
    return [(level, reference) for level in levels if level != reference]


def unmodelled_subgroups(column: str) -> Note:
    return warning(
        f"subgroups: the outcome's model lacks '{column}', so it cannot show how the effect differs by that. Add it, "
        "with its product with the exposure."
    )


def modification(key: Key, effect: Floats, of_reference: Floats, reference: str) -> tuple[Key, Floats] | None:
    """How one subgroup's contrast of strategies compares with the reference subgroup's. None for other rows."""
    key = key._replace(term=f"{key.term} vs {reference}")
    if key.quantity in _DIFFERENCES:
        return key._replace(quantity="difference_of_differences"), effect - of_reference
    if key.quantity in _RATIOS:
        with np.errstate(divide="ignore", invalid="ignore"):
            return key._replace(quantity="ratio_of_ratios"), effect / of_reference
    return None


def between_curves(
    curves: Sequence[ReportedCurve], pairs: Sequence[tuple[str, str]]
) -> Iterator[ReportedCurve]:
    """At the times that both subgroups have."""
    by_key = {curve.key: curve for curve in curves}
    for level, reference in pairs:
        for curve in (curve for curve in curves if curve.key.term == level):
            other = by_key[curve.key._replace(term=reference)]
            periods, here, there = np.intersect1d(curve.periods, other.periods, return_indices=True)
            if compared := modification(curve.key, curve.values[here], other.values[there], reference):
                yield ReportedCurve(compared[0], periods, compared[1])


def between_means(means: Mapping[Key, Floats], pairs: Sequence[tuple[str, str]]) -> dict[Key, Floats]:
    compared = [
        modification(key, value, means[key._replace(term=reference)], reference)
        for level, reference in pairs
        for key, value in means.items()
        if key.term == level
    ]
    return dict(filter(None, compared))
