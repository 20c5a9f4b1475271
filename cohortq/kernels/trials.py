"""A pooled logistic model of a sequence of trials, whose rows are never built.

Trial i has a row for each followup f below its length. On it, column j of the model is u[i, j] * v[g(j), f]: the
trial's part times a part in followup, which the columns of one group g share.
"""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.kernels.glm import logistic_terms
from cohortq.kernels.jit import kernel, lean
from cohortq.kernels.llvm import WIDTH, between, filled, lanes_fma, load, store, total, widen
from cohortq.kernels.vector import aligned, dot, expit, log, multiply

_TRIALS = 64  # in a block, at the most
_ROWS = 2048  # it takes no further trial once it has so many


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
    v: Floats  # (groups + products, followup): each group's, then each pair's product. In whole tiles of eight
    spans: Ints  # (groups + products, 2): outside these followups, that row of v is 0. They begin with a tile
    pairs: Ints  # (products, 2): the two groups, the later one first


class _Block(NamedTuple):
    """A few trials, whose rows stay in the cache. Rows without weight fill up each trial's last tile of eight."""

    trial: Ints
    at: Ints  # each one's first row, and the end
    u: Floats  # (columns, trials)
    sums: Floats  # (trials)
    product: Floats  # (trials)
    # The rest are by row.
    eta: Floats
    weight: Floats  # times the trial's copies
    residual: Floats
    variance: Floats
    log_spared: Floats  # log(1 - p)


@lean
def _weights(rows: TrialRows, i: int, weight: Floats) -> None:
    """weight[f] = first_factor[start] * later_factor[start + 1] * ... * later_factor[start + f], clipped."""
    start = rows.start[i]
    product = 1.0
    for f in range(rows.length[i]):
        product *= rows.later_factor[start + f] if f else rows.first_factor[start]
        weight[f] = min(max(product, rows.least), rows.most)


@lean
def _lay_out(
    rows: TrialRows, columns: TrialColumns, beta: Floats, first: int, block: _Block
) -> tuple[int, int]:
    """Fill a block with the predictors and weights of the trials from `first` on.

    Gives the number of trials in it, and the first that is left.
    """
    widen()
    bounds = columns.bounds
    followups = columns.v.shape[1]
    k = 0
    for i in range(first, len(rows.start)):
        at = block.at[k]
        if k == _TRIALS or at >= _ROWS:
            return k, i
        length = rows.length[i]
        if length == 0 or rows.copies[i] == 0.0:
            continue
        for f in range(0, length, WIDTH):
            store(block.eta, at + f, filled(0.0))
            store(block.weight, at + f, between(filled(rows.copies[i]), 0, length - f))
        if len(rows.first_factor):
            _weights(rows, i, block.residual)
            for f in range(length):
                block.weight[at + f] *= block.residual[f]
        for g in range(len(bounds) - 1):
            multiple = 0.0
            for j in range(bounds[g], bounds[g + 1]):
                block.u[j, k] = columns.u[i, j]
                multiple += columns.u[i, j] * beta[j]
            for f in range(columns.spans[g, 0], min(columns.spans[g, 1], length), WIDTH):
                part = between(load(columns.v, g * followups + f), 0, length - f)
                store(block.eta, at + f, lanes_fma(filled(multiple), part, load(block.eta, at + f)))
        block.trial[k] = i
        k += 1
        block.at[k] = at + (length + WIDTH - 1) // WIDTH * WIDTH
    return k, len(rows.start)


@lean
def _terms(rows: TrialRows, block: _Block, trials: int) -> float:
    """A block's w (y - p) and w p (1 - p), and its log likelihood. y is 0 but on a trial's last row."""
    widen()
    eta = block.eta[: block.at[trials]]
    weight = block.weight
    residual = block.residual
    variance = block.variance
    log_spared = block.log_spared[: len(eta)]
    for f in range(len(eta)):
        miss, spread, likely = logistic_terms(0.0, eta[f])
        residual[f] = weight[f] * miss
        variance[f] = weight[f] * spread
        log_spared[f] = likely
    for f in range(len(eta)):
        log_spared[f] = log(log_spared[f]) - max(eta[f], 0.0)
    log_likelihood = dot(log_spared, weight)
    for k in range(trials):
        i = block.trial[k]
        last = block.at[k] + rows.length[i] - 1
        residual[last] += rows.event[i] * weight[last]
        log_likelihood += rows.event[i] * weight[last] * eta[last]
    return log_likelihood


@lean
def _sum_over_followup(columns: TrialColumns, m: int, terms: Floats, block: _Block, trials: int) -> None:
    """block.sums[k] = the sum over trial k's rows of v[m, f] * terms[f]"""
    widen()
    of_v = m * columns.v.shape[1]
    for k in range(trials):
        at = block.at[k]
        sums = filled(0.0)
        for f in range(columns.spans[m, 0], min(columns.spans[m, 1], block.at[k + 1] - at), WIDTH):
            sums = lanes_fma(load(columns.v, of_v + f), load(terms, at + f), sums)
        block.sums[k] = total(sums)


@lean
def _add_derivatives(
    columns: TrialColumns, block: _Block, trials: int, unit: Ints, scores: Floats, information: Floats
) -> None:
    widen()
    bounds = columns.bounds
    groups = len(bounds) - 1
    sums = block.sums[:trials]
    product = block.product[:trials]
    for g in range(groups):
        _sum_over_followup(columns, g, block.residual, block, trials)
        for j in range(bounds[g], bounds[g + 1]):
            if len(scores) == 1:
                scores[0, j] += dot(sums, block.u[j])
            else:
                for k in range(trials):
                    scores[unit[block.trial[k]], j] += sums[k] * block.u[j, k]
    for m in range(len(columns.pairs)):
        _sum_over_followup(columns, groups + m, block.variance, block, trials)
        g = columns.pairs[m, 0]
        h = columns.pairs[m, 1]
        for j in range(bounds[g], bounds[g + 1]):
            multiply(product, sums, block.u[j])
            for k in range(bounds[h], min(bounds[h + 1], j + 1)):
                information[j, k] += dot(product, block.u[k])


@kernel
def trial_likelihood(
    rows: TrialRows, columns: TrialColumns, beta: Floats, unit: Ints, scores: Floats, information: Floats
) -> float:
    """The weighted log likelihood. It adds X'W(y - p) to the row of `scores` of each trial's `unit`, and
    X'W p (1 - p) X to the lower triangle of `information`.
    """
    followups = columns.v.shape[1]
    assert followups % WIDTH == 0 and rows.length.max() <= followups  # `load` checks no bounds
    by_row = aligned(5 * (_ROWS + followups)).reshape(5, -1)
    by_trial = aligned((2 + len(beta)) * _TRIALS).reshape(-1, _TRIALS)
    places = np.zeros((2, _TRIALS + 1), np.int64)
    block = _Block(
        places[0], places[1], by_trial[2:], by_trial[0], by_trial[1],
        by_row[0], by_row[1], by_row[2], by_row[3], by_row[4],
    )  # fmt: skip
    log_likelihood = 0.0
    first = np.int64(0)
    while first < len(rows.start):
        trials, first = _lay_out(rows, columns, beta, first, block)  # type: ignore[arg-type, assignment]
        log_likelihood += _terms(rows, block, trials)
        _add_derivatives(columns, block, trials, unit, scores, information)
    return log_likelihood


@kernel
def weight_moments(rows: TrialRows) -> tuple[float, float, float]:
    """Over the trials' rows: the sum of the weights, that of their squares, and the largest."""
    weight = np.empty(rows.length.max())
    weights = squares = largest = 0.0
    for i in range(len(rows.start)):
        _weights(rows, i, weight)
        for value in weight[: rows.length[i]]:
            weights += value
            squares += value * value
            largest = max(largest, value)
    return weights, squares, largest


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


@kernel
def spared_and_survival(eta: Floats) -> tuple[Floats, Floats]:
    """(followup, trials): 1 - expit(eta), which overwrites eta, and its running product over followup."""
    widen()
    survival = np.empty_like(eta)
    running = np.ones(eta.shape[1])
    for f in range(len(eta)):
        spared = eta[f]
        so_far = survival[f]
        for i in range(len(spared)):
            spared[i] = expit(-spared[i])
        for i in range(len(spared)):
            running[i] *= spared[i]
            so_far[i] = running[i]
    return eta, survival
