"""The same small fit on each of many data sets, which lie one after another between `bounds`.

No number of one data set depends on another's.
"""

import math
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels import cox
from cohortq.kernels.glm import NORMAL, Glm, flat_start, observed_probability
from cohortq.kernels.jit import kernel
from cohortq.kernels.matrix import Matrix, centre, distinct_rows, few_kinds, gather, group_starts, predictor
from cohortq.kernels.newton import factor, maximise_in_kernel
from cohortq.kernels.risk_sets import RiskSets, risk_sets, rows_with
from cohortq.kernels.vector import dot


class JoinedSets(NamedTuple):
    """The parts of each data set's `RiskSets`. Each numbers its own event times."""

    bounds: Ints
    first: Ints
    last: Ints
    event: Flags
    times: Ints  # divides `opens`
    opens: Flags
    late: Flags


@kernel
def part(x: Floats, low: int, high: int) -> Floats:
    """A copy of some rows of (columns, rows). A plain loop, which numba's own copy of a slice is not."""
    out = np.empty((len(x), high - low))
    for j in range(len(x)):
        source = x[j, low:high]
        target = out[j]
        for i in range(len(source)):
            target[i] = source[i]
    return out


@kernel
def _shares(x: Floats, weight: Floats) -> Floats:
    """Each row's share of the weight of those with its x, if the columns can fit every such share. Else nothing.

    The model is then saturated, and these are its probabilities, even where a coefficient is infinite.
    """
    cell, firsts = distinct_rows(x, x[0], len(x))
    n = len(firsts)
    points = gather(x, firsts).T.copy()
    products = np.empty((n, n))
    scale = np.empty(n)
    dependent = np.zeros(n, np.bool_)
    for j in range(n):
        for k in range(j + 1):
            products[j, k] = scale[j] = dot(points[j], points[k])
    factor(products, scale, dependent, products)
    if not n or dependent.any():
        return weight[:0]
    totals = np.zeros(n)
    for i in range(len(cell)):
        totals[cell[i]] += weight[i]
    return weight / totals[cell]


@kernel
def _fitted(family: int, x: Floats, y: Floats, weight: Floats, intercept: bool) -> Floats:
    """The density of each y, or nothing. Overwrites x."""
    _, spread = centre(x, 1 if intercept else len(x))
    matrix = Matrix(np.empty((0, 1)), x, np.array([0, len(y)]), np.arange(len(x)))
    start, unit = flat_start(family, y, weight, len(x), intercept)
    beta = start.copy()
    maximum = maximise_in_kernel(Glm(matrix, y, weight, family), start, beta, spread, unit)
    if not maximum.converged:
        return y[:0]
    eta = predictor(matrix, beta)
    if family != NORMAL:
        return observed_probability(eta, y)
    squares = (y - eta) ** 2
    freedom = weight.sum() - (len(x) - maximum.aliased.sum())
    variance = dot(weight, squares) / freedom
    if not (freedom > 0 and variance > 1e-20 * (y**2).max()):
        return y[:0]
    return np.exp(-0.5 * squares / variance) / math.sqrt(2 * math.pi * variance)


@kernel
def densities(family: int, x: Floats, y: Floats, count: Floats, bounds: Ints, intercept: bool) -> Floats:
    """Of each row's y, under a logistic or a normal model. NaN where a fit fails, or has no density."""
    out = np.full(len(y), np.nan)
    for k in range(len(bounds) - 1):
        low = bounds[k]
        high = bounds[k + 1]
        if low == high:
            continue
        x_of_set = part(x, low, high)
        pattern, firsts = few_kinds(x_of_set, y[low:high])
        if not len(firsts):
            pattern, firsts = distinct_rows(x_of_set, y[low:high], high - low)
        x_of_set = gather(x_of_set, firsts)
        weight = np.zeros(len(firsts))
        for i in range(high - low):
            weight[np.uint64(pattern[i])] += count[low + i]
        density = weight[:0] if family == NORMAL else _shares(x_of_set, weight)
        if not len(density):
            density = _fitted(family, x_of_set, y[low:high][firsts], weight, intercept)
        for i in range(high - low if len(density) else 0):
            out[low + i] = density[np.uint64(pattern[i])]
    return out


@kernel
def joined_risk_sets(
    entry: Floats, exit: Floats, event: Flags, stratum: Ints, bounds: Ints, order: Ints, ends: Ints
) -> tuple[JoinedSets, bool]:
    """`risk_sets` of each data set. `ends` divides `order`."""
    first = np.empty(len(exit), np.int64)
    last = np.empty(len(exit), np.int64)
    opens = np.empty_like(event)
    times = np.zeros(len(bounds), np.int64)
    late = np.empty(len(bounds) - 1, np.bool_)
    empty = False
    for k in range(len(late)):
        rows_of_set = slice(bounds[k], bounds[k + 1])
        sets, tied = risk_sets(
            entry[rows_of_set],
            exit[rows_of_set],
            event[rows_of_set],
            stratum[rows_of_set],
            order[ends[k] : ends[k + 1]],
        )
        times[k + 1] = times[k] + len(sets.opens)
        late[k] = sets.late
        empty = empty or tied
        for i in range(len(sets.first)):
            first[bounds[k] + i], last[bounds[k] + i] = sets.first[i], sets.last[i]
        for i in range(len(sets.opens)):
            opens[times[k] + i] = sets.opens[i]
    return JoinedSets(bounds, first, last, event, times, opens, late), empty


@kernel
def cox_fits(
    x: Floats,
    joined: JoinedSets,
    count: Floats,
    weights: Floats,
    person: Ints,
    start: Floats,
    efron: bool,
    robust: bool,
) -> tuple[Floats, Floats]:
    """(data sets, columns) coefficients and standard errors. NaN unless the maximum is an ordinary one."""
    p = len(x)
    bounds = joined.bounds
    times = joined.times
    late = joined.late
    betas = np.full((len(late), p), np.nan)
    errors = np.full((len(late), p), np.nan)
    each = np.zeros((p, p))  # coefficient by itself
    for j in range(p):
        each[j, j] = 1.0
    for k in range(len(late)):
        low = bounds[k]
        high = bounds[k + 1]
        event = joined.event[low:high]
        copies = count[low:high]
        opens = joined.opens[times[k] : times[k + 1]]
        sets = RiskSets(
            joined.first[low:high], joined.last[low:high], event, rows_with(event), opens, late[k]
        )
        x_of_set = part(x, low, high)
        beta = start.copy()
        events = 0.0
        spread = centre(x_of_set, 0)[1]
        problem = cox.prepare(x_of_set, sets, copies, weights[low:high], efron)
        if not len(problem.time):
            continue
        for i in sets.deaths:
            events += copies[i]
        kind, firsts = few_kinds(x_of_set, x_of_set[0])
        merged = cox.tabulated(problem, kind, firsts)
        maximum = maximise_in_kernel(merged, start, beta, spread, merged.observed.sum() / events)
        if maximum.ordinary:
            lower = cox.information_factor(merged, beta, maximum.aliased)
            if robust:
                residuals = cox.score_residuals(problem, beta, group_starts(person[low:high]))
                error = cox.sandwich_errors(residuals, lower, each)
            else:
                error = cox.model_errors(lower, each)
            for j in range(p):
                betas[k, j], errors[k, j] = beta[j], error[j]
    return betas, errors
