"""Counterfactual outcomes under structural nested models. Only people with an event need them."""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.jit import kernel
from cohortq.kernels.vector import exp


@kernel
def _ratios(effect: Floats) -> Floats:
    out = np.empty(len(effect))
    for i in range(len(effect)):
        out[i] = exp(effect[i])
    return out


@kernel
def unexposed_times(effect: Floats, length: Floats, starts: Ints) -> Floats:
    """(people): H, the sum of exp(effect) * length over each person's rows, which `starts` divides.

    A row's `effect` is psi times its exposure.
    """
    speed = _ratios(effect)
    out = np.zeros(len(starts) - 1)
    for person in range(len(out)):
        for i in range(starts[person], starts[person + 1]):
            out[person] += speed[i] * length[i]
    return out


@kernel
def blipped_down(
    effect: Floats, starts: Ints, ends: Ints, declining: bool, residual: Floats, first: Floats
) -> float:
    """The sum over rows k and later times j of residual(k) * H(k, j), for people whose last row has their event.

    H(k, j) is 1 over the product of the blips of rows k and later, which a row's `effect` gives. `ends` is each
    person's K. If `first`, (people, times), has any rows, H(0, j) is written at [person, j - 1].
    """
    ratio = _ratios(effect)
    total = 0.0
    for person in range(len(ends)):
        low = starts[person]
        periods = starts[person + 1] - starts[person]
        h = 1.0
        of_row = 0.0
        for j in range(periods, ends[person] + 1):
            if declining or j == periods:  # a constant blip is the same for every j
                h = 1.0
                of_row = 0.0
                for m in range(periods - 1, -1, -1):
                    h *= (j - m) / (j - m - 1.0 + ratio[low + m]) if declining else 1.0 / ratio[low + m]
                    of_row += residual[low + m] * h
            total += of_row
            if len(first):
                first[person, j - 1] = h
    return total
