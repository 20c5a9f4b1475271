"""Whether a model of a time-varying exposure has missed how much that depends on its own past."""

import math

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning

_STOPS_EXPECTED = 5.0  # by the model, where the data have none
_CORRELATION = 0.2
_BEYOND_CHANCE = 5.0  # standard errors


def never_stopped(name: str, model: str, y: Floats, mean: Floats, person: Ints, mend: str) -> list[Note]:
    """`y` is 0 or 1 on the model's rows, and `mean` the fitted probability of 1."""
    continuing = np.flatnonzero((np.diff(person) == 0) & (y[:-1] == 1)) + 1
    expected = (1 - mean[continuing]).sum()
    if expected < _STOPS_EXPECTED or not y[continuing].all():
        return []
    return [
        warning(
            f"nobody stops '{name}' once it has begun, but {model} expects {expected:,.0f} stops, as if it were "
            f"decided anew on every row. That biases the estimate. {mend}"
        )
    ]


def persistent_residuals(name: str, model: str, y: Floats, mean: Floats, person: Ints) -> list[Note]:
    """Under a right model, a row's residual says nothing of the same person's next."""
    residual = y - mean
    earlier = np.flatnonzero(np.diff(person) == 0)
    before = residual[earlier]
    after = residual[earlier + 1]
    products = before * after
    if not products.sum() > _BEYOND_CHANCE * math.sqrt(products @ products):
        return []
    correlation = products.sum() / math.sqrt((before @ before) * (after @ after))
    if correlation < _CORRELATION or np.abs(after).max() < 1e-6 * np.abs(y).max():
        return []
    return [
        warning(
            f"{model} misses how '{name}' depends on its own past: a person's successive residuals have the "
            f"correlation {correlation:.2f}. That can bias the estimate and its interval. Add terms such as "
            f"lag({name}) and cummean({name}, 1)."
        )
    ]
