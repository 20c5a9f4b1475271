"""The E-value (VanderWeele and Ding 2017): how strong an unmeasured confounder must be to explain a ratio away."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.results.batch import Row

OF_RISKS = ("rr", "risk_ratio", "mean_ratio")
OF_RATES = ("rate_ratio", "smr")
NEED_FREQUENCY = ("hr", "or")  # which are near a ratio of risks only while the outcome is rare
HAVE_E_VALUES = (*OF_RISKS, *OF_RATES, *NEED_FREQUENCY)


def e_values(
    row: Row, values: Floats, analyses: Mapping[str, Mapping[str, Any]]
) -> Iterator[tuple[Row, Floats]]:
    """Those of a row, if its analysis asks for them. `values` is (any, 3): estimate, lower and upper."""
    analysis, key = row
    asked = analyses[analysis].get("e_value")
    if not asked or key.quantity not in HAVE_E_VALUES:
        return
    with np.errstate(all="ignore"):
        ratio, lower, upper = _as_risk_ratio(values, key.quantity, common=asked == "common").T
        nearer_limit = np.where(ratio >= 1, np.maximum(lower, 1), np.minimum(upper, 1))
        by_quantity = {"e_value": _e_value(ratio), "e_value_limit": _e_value(nearer_limit)}
    for name, e_value in by_quantity.items():
        if not np.isnan(e_value).all():
            yield (analysis, key._replace(quantity=name)), e_value


def _as_risk_ratio(ratio: Floats, quantity: str, *, common: bool) -> Floats:
    if not common or quantity in OF_RISKS:
        return ratio
    if quantity == "or":
        return np.sqrt(ratio)
    return (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))


def _e_value(ratio: Floats) -> Floats:
    ratio = np.maximum(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))
