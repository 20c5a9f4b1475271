"""Risk curves from each period's events, and their contrasts between strategies."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.results.vocabulary import Key

ALL_CAUSES = "all_causes"
DIFFERENCE_AND_RATIO = ("risk_difference", "risk_ratio")


def risk_ratio(risk: Floats, base: Floats) -> Floats:
    """Infinite where the reference's risk alone is 0, and missing where both are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return risk / np.abs(base)


_CONTRASTS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "risk_difference": lambda risk, base: risk - base,
    "risk_ratio": risk_ratio,
    "prevented_per_1000": lambda risk, base: 1000 * (base - risk),
}


def share(part: Floats, whole: Floats) -> Floats:
    """0 of nothing is 0."""
    return np.divide(part, whole, out=np.zeros(np.shape(part)), where=whole != 0)


def aalen_johansen(chances: Floats) -> Floats:
    """(causes, periods) risks from each cause's probability in each period, among those alive at its start."""
    alive = np.cumprod(1.0 - chances.sum(axis=0))
    return np.cumsum(chances * np.append(1.0, alive[:-1]), axis=1)


def with_all_causes(causes: Sequence[str], risks: Floats) -> dict[str, Floats]:
    return dict(zip(causes, risks, strict=True)) | (
        {ALL_CAUSES: risks.sum(axis=0)} if len(causes) > 1 else {}
    )


def risk_curves(causes: Sequence[str], events: Floats, at_risk: Floats) -> dict[str, Floats]:
    """The curves end, with missing values, once nobody is followed."""
    risks = aalen_johansen(share(events, at_risk))
    risks[:, ~np.logical_or.accumulate(at_risk[::-1] != 0)[::-1]] = np.nan
    return with_all_causes(causes, risks)


def contrasts(
    risks: Mapping[str, Mapping[str, Floats]], reference: str, quantities: Collection[str] = _CONTRASTS
) -> dict[Key, Floats]:
    """Each strategy's curve for each cause, and how they compare with the reference's, if that is among them."""
    curves = {
        Key("risk", name, cause): risk for name, by_cause in risks.items() for cause, risk in by_cause.items()
    }
    compared = [
        (key, risk, risks[reference][key.outcome])
        for key, risk in curves.items()
        if reference in risks and key.strategy != reference
    ]
    for quantity in quantities:
        compare = _CONTRASTS[quantity]
        curves |= {key._replace(quantity=quantity): compare(risk, base) for key, risk, base in compared}
    return curves


def mean_contrasts(
    means: Mapping[str, Floats], outcome: str, reference: str, *, binary: bool
) -> dict[Key, Floats]:
    """Each strategy's mean, and how it compares with the reference's. That of a `binary` outcome is a risk."""
    others = {name: mean for name, mean in means.items() if name != reference}
    rows = {Key("mean", name, outcome): mean for name, mean in means.items()}
    rows |= {Key("mean_difference", name, outcome): mean - means[reference] for name, mean in others.items()}
    if binary:
        rows |= {
            Key("mean_ratio", name, outcome): risk_ratio(mean, means[reference])
            for name, mean in others.items()
        }
    return rows


def mean_times(
    risks: Mapping[str, Mapping[str, Floats]], reference: str, start: int = 0
) -> dict[Key, Floats]:
    """`rmst`, `time_lost` and their differences, as sums over period ends, among those alive as period `start` begins.

    A `start` below 0 adds periods in which all are alive.
    """
    curves: dict[Key, Floats] = {}
    for strategy, by_cause in risks.items():
        overall = ALL_CAUSES if ALL_CAUSES in by_cause else next(iter(by_cause))
        periods = np.arange(len(by_cause[overall]), dtype=float)
        before = {
            cause: risk[start - 1] if 0 < start <= len(risk) else 0.0 for cause, risk in by_cause.items()
        }
        for cause, risk in by_cause.items():
            alive = 1 - before[overall] or np.nan
            since = np.where(periods >= start, (risk - before[cause]) / alive, 0.0)
            lost = np.where(periods >= start, since.cumsum(), np.nan)
            if cause == overall:
                curves[Key("rmst", strategy, cause)] = periods + 1 - start - lost
            else:
                curves[Key("time_lost", strategy, cause)] = lost
    differences = {
        key._replace(quantity=f"{key.quantity}_difference"): curve - curves[key._replace(strategy=reference)]
        for key, curve in curves.items()
        if reference in risks and key.strategy != reference
    }
    return curves | differences
