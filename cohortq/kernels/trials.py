"""A pooled logistic model of a sequence of trials, whose rows are never built.

Trial i has a row for each followup f below its length. On it, column j of the model is u[i, j] * v[g(j), f]: the
trial's part times a part in followup, which the columns of one group g share.
"""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.glm import logistic_terms
from cohortq.kernels.jit import kernel, lean
from cohortq.kernels.llvm import widen
from cohortq.kernels.vector import add_multiple, dot, log


class TrialRows(NamedTuple):
    start: Ints  # (trials): each one's first row of the data
    length: Ints  # (trials): its uncensored rows
    event: Floats  # (trials): on the last of those
    copies: Floats  # (trials): how many times it is taken
    first_factor: (
        Floats  # (rows of the data): of the weight, where a trial starts. Empty if there are no weights
    )
    later_factor: Floats  # and on its later rows
    least: float  # weights are clipped to these
    most: float


class TrialColumns(NamedTuple):
    u: Floats  # (trials, columns), in order of group
    bounds: Ints  # (groups + 1): each group's first column
    v: Floats  # (groups + products, followup): each group's, then the product of each pair of groups
    spans: Ints  # (groups + products, 2): outside these followups, that row of v is 0
    pairs: Ints  # (products, 2): the two groups, the later one first


@lean
def _weights(rows: TrialRows, i: int, weight: Floats) -> None:
    """weight[f] = first_factor[start] * later_factor[start + 1] * ... * later_factor[start + f], clipped."""
    start = rows.start[i]
    product = 1.0
    for f in range(rows.length[i]):
        product *= rows.later_factor[start + f] if f else rows.first_factor[start]
        weight[f] = min(max(product, rows.least), rows.most)


@lean
def _terms(event: float, weight: Floats, eta: Floats, residual: Floats, variance: Floats) -> float:
    """One trial's w (y - p) and w p (1 - p), and its log likelihood. y is 0 but for the last row. Overwrites eta."""
    widen()
    last = len(eta) - 1
    of_event = event * weight[last] * eta[last]
    for f in range(len(eta)):
        miss, spread, likely = logistic_terms(0.0, eta[f])
        residual[f] = weight[f] * miss
        variance[f] = weight[f] * spread
        eta[f] = log(likely) - max(eta[f], 0.0)
    residual[last] += event * weight[last]
    return dot(eta, weight) + of_event


@lean
def _over_trials(
    rows: TrialRows,
    columns: TrialColumns,
    beta: Floats,
    unit: Ints,
    scores: Floats,
    information: Floats,
    work: Floats,
) -> float:
    widen()
    bounds = columns.bounds
    spans = columns.spans
    groups = len(bounds) - 1
    weight = work[0]
    residual = work[1]
    variance = work[2]
    total = 0.0
    for i in range(len(rows.start)):
        length = rows.length[i]
        count = rows.copies[i]
        if length == 0 or count == 0.0:
            continue
        u = columns.u[i]
        eta = work[3, :length]
        eta[:] = 0.0
        for g in range(groups):
            low = spans[g, 0]
            high = min(spans[g, 1], length)
            if low < high:
                multiple = dot(u[bounds[g] : bounds[g + 1]], beta[bounds[g] :])
                add_multiple(eta[low:], multiple, columns.v[g, low:high])
        if len(rows.first_factor):
            _weights(rows, i, weight)
        total += count * _terms(rows.event[i], weight, eta, residual, variance)
        for g in range(groups):
            low = spans[g, 0]
            high = min(spans[g, 1], length)
            if low < high:
                multiple = count * dot(columns.v[g, low:high], residual[low:])
                add_multiple(scores[unit[i], bounds[g] :], multiple, u[bounds[g] : bounds[g + 1]])
        for m in range(len(columns.pairs)):
            low = spans[groups + m, 0]
            high = min(spans[groups + m, 1], length)
            if low < high:
                multiple = count * dot(columns.v[groups + m, low:high], variance[low:])
                g = columns.pairs[m, 0]
                h = columns.pairs[m, 1]
                for j in range(bounds[g], bounds[g + 1]):
                    add_multiple(
                        information[j, bounds[h] :], multiple * u[j], u[bounds[h] : min(bounds[h + 1], j + 1)]
                    )
    return total


@kernel
def trial_likelihood(
    rows: TrialRows, columns: TrialColumns, beta: Floats, unit: Ints, scores: Floats, information: Floats
) -> float:
    """The weighted log likelihood. It adds X'W(y - p) to the row of `scores` of each trial's `unit`, and
    X'W p (1 - p) X to the lower triangle of `information`.
    """
    return _over_trials(rows, columns, beta, unit, scores, information, np.ones((4, columns.v.shape[1])))


@kernel
def weight_moments(rows: TrialRows) -> tuple[float, float, float]:
    """Over the trials' rows: the sum of the weights, that of their squares, and the largest."""
    weight = np.empty(rows.length.max())
    total = squares = largest = 0.0
    for i in range(len(rows.start)):
        _weights(rows, i, weight)
        for value in weight[: rows.length[i]]:
            total += value
            squares += value * value
            largest = max(largest, value)
    return total, squares, largest


@kernel
def count_digits(rows: TrialRows, prefix: int, shift: int) -> Floats:
    """(65,536): among the weights whose bits above `shift` + 16 are `prefix`, how many have each next 16 bits.

    Positive doubles are in the order of their bits, so four such counts find a quantile with nothing stored.
    """
    weight = np.empty(rows.length.max())
    bits = weight.view(np.int64)
    counts = np.zeros(1 << 16)
    for i in range(len(rows.start)):
        if rows.copies[i] == 0.0:
            continue
        _weights(rows, i, weight)
        for f in range(rows.length[i]):
            digits = bits[f] >> shift
            if digits >> 16 == prefix:
                counts[digits & 0xFFFF] += rows.copies[i]
    return counts
