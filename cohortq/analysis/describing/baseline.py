"""Table 1: the people of an analysis at entry, by exposure, before and after weighting."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.results.description import MISSING, Baseline, Characteristic, Spread

_MOST_GROUPS = 5
_MOST_LEVELS = 12
_MOST_VARIABLES = 60
_MANY_ZEROS = 0.05


def baseline_table(
    cohort: Cohort,
    rows: Ints,
    exposure: str | None,
    variables: Sequence[str],
    categories: Sequence[str],
    weight: Floats | None,
) -> Baseline:
    """`rows` has one for each person, and `weight` is theirs. A formula takes the `categories` as levels."""
    groups = _groups(cohort, rows, exposure)
    lines = [
        _line(name, level, values, list(groups.values()), weight)
        for name in variables[:_MOST_VARIABLES]
        for level, values in _columns(cohort, rows, name, name in categories)
    ]
    people = [int(members.sum()) for members in groups.values()]
    named = [*filter(None, [exposure]), *variables]
    levels = {name: _people_by_level(cohort, rows, name, name in categories) for name in named}
    return Baseline(
        levels={name: counts for name, counts in levels.items() if counts},
        exposure=exposure if len(groups) > 1 else None,
        groups=list(groups),
        people=people,
        lines=lines,
    )


def _people_by_level(cohort: Cohort, rows: Ints, name: str, is_category: bool) -> dict[str, int]:
    """Empty for a continuous variable."""
    values = cohort[name][rows]
    levels, people = np.unique(values[~np.isnan(values)], return_counts=True)
    traits = cohort.scope.traits_of(name)
    is_text = cohort.scope.columns[name] is not None and not traits.mostly_numbers
    if not (is_category or is_text or traits.category or len(levels) == 2):
        return {}
    return {
        cohort.scope.label(name, level): n for level, n in zip(levels.tolist(), people.tolist(), strict=True)
    }


def _levels(cohort: Cohort, name: str, values: Floats) -> dict[str, float]:
    levels = {
        cohort.scope.label(name, level): level for level in np.unique(values[~np.isnan(values)]).tolist()
    }
    return levels if cohort.scope.columns[name] is None else dict(sorted(levels.items()))


def _groups(cohort: Cohort, rows: Ints, exposure: str | None) -> dict[str, Flags]:
    """An exposure with many values is cut at 0, if many have none, or else at its median."""
    everybody = {"All": np.ones(len(rows), dtype=bool)}
    if exposure is None:
        return everybody
    values = cohort[exposure][rows]
    known = values[~np.isnan(values)]
    if len(np.unique(known)) <= _MOST_GROUPS:
        groups = {label: values == level for label, level in _levels(cohort, exposure, values).items()}
    elif cohort.scope.columns[exposure] is not None:
        return everybody
    else:
        has_zeros = known.min() == 0 and (known == 0).mean() >= _MANY_ZEROS
        cut = 0.0 if has_zeros else float(f"{np.median(known):.3g}")
        groups = {"0" if has_zeros else f"up to {cut:g}": values <= cut, f"over {cut:g}": values > cut}
    groups[MISSING] = np.isnan(values)
    groups = {label: members for label, members in groups.items() if members.any()}
    return groups if len(groups) > 1 else everybody


def _columns(cohort: Cohort, rows: Ints, name: str, is_category: bool) -> Iterator[tuple[str | None, Floats]]:
    """A continuous variable as it is, or an indicator for each level. One of 0 and 1 has that of 1 alone."""
    traits = cohort.scope.traits_of(name)
    values = cohort[name][rows]
    is_text = cohort.scope.columns[name] is not None
    if is_text and traits.mostly_numbers and not is_category:
        values = cohort[f"{name}`number"][rows]
        is_text = False
    missing = np.isnan(values)
    distinct = np.unique(values[~missing])
    if len(distinct) < 2 and not missing.any():  # such as a history that is 0 for all at entry
        return
    if not is_text and np.isin(distinct, (0, 1)).all():
        yield "1", values
    elif (is_text or is_category or traits.category or len(distinct) == 2) and len(distinct) <= _MOST_LEVELS:
        for level in distinct if not is_text else _levels(cohort, name, values).values():
            label = cohort.scope.label(name, level) if is_text else f"{level:.15g}"
            yield label, np.where(missing, np.nan, values == level)
    elif not (is_text or is_category):
        yield None, values
    if missing.any():
        yield MISSING, missing.astype(float)


def _line(
    name: str, level: str | None, values: Floats, groups: Sequence[Flags], weight: Floats | None
) -> Characteristic:
    known = [members & np.isfinite(values) for members in groups]
    counted = known if level is None else [members & (values == 1) for members in known]
    is_share = level is not None
    means, sds = _moments(values, known, np.ones(len(values)), is_share)
    weighted = None
    if weight is not None:
        weighted_means, weighted_sds = _moments(values, known, weight, is_share)
        weighted = _spread(weighted_means, weighted_sds, sds)
    return Characteristic(
        variable=name,
        level=level,
        people=[int(members.sum()) for members in counted],
        unweighted=_spread(means, sds, sds),
        weighted=weighted,
    )


def _moments(
    values: Floats, groups: Sequence[Flags], weight: Floats, is_share: bool
) -> tuple[Floats, Floats]:
    """Each group's mean and standard deviation. The variance of a share p is p(1 - p)."""
    means = np.empty(len(groups))
    variances = np.empty(len(groups))
    with np.errstate(all="ignore"):
        for k, members in enumerate(groups):
            shares = weight[members] / weight[members].sum()
            means[k] = shares @ values[members] if members.any() else np.nan
            variances[k] = shares @ (values[members] - means[k]) ** 2
            if not is_share:
                variances[k] /= 1 - shares @ shares
        return means, np.sqrt(np.where(np.isnan(means), np.nan, variances))


def _spread(means: Floats, sds: Floats, unweighted_sds: Floats) -> Spread:
    """A standardized difference is over the root of the mean of two groups' unweighted variances."""
    with np.errstate(all="ignore"):
        differences = [
            abs(means[j] - means[k]) / np.sqrt((unweighted_sds[j] ** 2 + unweighted_sds[k] ** 2) / 2)
            for j, k in combinations(range(len(means)), 2)
        ]
    greatest = max((float(value) for value in differences if np.isfinite(value)), default=None)
    return Spread(mean=_plain(means), sd=_plain(sds), difference=greatest)


def _plain(values: Floats) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
