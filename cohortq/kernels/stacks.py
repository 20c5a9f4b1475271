"""The same small fit on each of many data sets, which lie one after another between `bounds`.

No number of one data set depends on another's.
"""

import math

import numpy as np

from cohortq.arrays import Flags, Floats, Ints
from cohortq.kernels import cox
from cohortq.kernels.distributions import mix
from cohortq.kernels.glm import NORMAL, Glm, flat_start, observed_probability
from cohortq.kernels.jit import kernel
from cohortq.kernels.matrix import Matrix, centre, distinct_rows, gather, group_starts, predictor
from cohortq.kernels.newton import maximise
from cohortq.kernels.vector import bits, dot, widen


@kernel
def kinds_of_people(table: Floats, compared: int) -> tuple[Floats, Ints, Floats]:
    """The rows of one person of each kind, the number of each one's rows, and how many are of that kind.

    `table` is (columns, rows), with the id last. People are told apart by a 64-bit hash of the first `compared`.
    """
    widen()
    n = table.shape[1]
    hashes, size = np.ones(n, np.uint64), 16
    for column in table[:compared]:
        for i in range(n):
            hashes[i] = mix(hashes[i], np.uint64(bits(column[i])))
    while size < 2 * n:
        size *= 2
    slots, seen = np.zeros(size, np.int32), np.empty(n, np.uint64)  # a slot holds 1 + a kind
    rows, lengths, copies = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n)
    kinds = kept = low = 0
    key, id = np.uint64(0), table[len(table) - 1]
    for i in range(n):
        key = hashes[i] if i == low else mix(key, hashes[i])
        if i + 1 < n and id[i + 1] == id[i]:
            continue
        slot = np.int64(key) & (size - 1)
        while slots[slot] > 0 and seen[slots[slot] - 1] != key:
            slot = (slot + 1) & (size - 1)
        if slots[slot] == 0:
            slots[slot], seen[kinds], lengths[kinds] = kinds + 1, key, i + 1 - low
            for row in range(low, i + 1):
                rows[kept] = row
                kept += 1
            kinds += 1
        copies[slots[slot] - 1] += 1.0
        low = i + 1
    return gather(table, rows[:kept]), lengths[:kinds], copies[:kinds]


@kernel
def densities(family: int, x: Floats, y: Floats, count: Floats, bounds: Ints, intercept: bool) -> Floats:
    """Of each row's y, under a logistic or a normal model. NaN where a fit fails, or has no density."""
    out = np.full(len(y), np.nan)
    for k in range(len(bounds) - 1):
        low, high = bounds[k], bounds[k + 1]
        if low == high:
            continue
        own = x[:, low:high].copy()
        pattern, firsts = distinct_rows(own, y[low:high], high - low)
        own, values, weight = gather(own, firsts), y[low:high][firsts], np.zeros(len(firsts))
        for i in range(high - low):
            weight[pattern[i]] += count[low + i]
        _, spread = centre(own, 1 if intercept else len(own))
        matrix = Matrix(np.empty((0, 1)), own, np.array([0, len(firsts)]), np.arange(len(own)))
        start, unit = flat_start(family, values, weight, len(own), intercept)
        beta = start.copy()
        maximum = maximise(Glm(matrix, values, weight, family), start, beta, spread, unit)
        eta = predictor(matrix, beta)
        if family == NORMAL:
            squares, freedom = (values - eta) ** 2, weight.sum() - (len(own) - maximum.aliased.sum())
            variance = dot(weight, squares) / freedom
            if not (freedom > 0 and variance > 1e-20 * (values**2).max()):
                continue
            density = np.exp(-0.5 * squares / variance) / math.sqrt(2 * math.pi * variance)
        else:
            density = observed_probability(eta, values)
        for i in range(high - low if maximum.converged else 0):
            out[low + i] = density[pattern[i]]
    return out


@kernel
def cox_fits(
    x: Floats,
    joined: cox.RiskSets,
    count: Floats,
    weights: Floats,
    person: Ints,
    bounds: Ints,
    times: Ints,
    late: Flags,
    efron: bool,
    robust: bool,
) -> tuple[Floats, Floats]:
    """(data sets, columns) coefficients and standard errors. NaN unless the maximum is an ordinary one.

    Each data set numbers its own event times, and `times` bounds its part of `joined.opens`.
    """
    p = len(x)
    betas, errors = np.full((len(late), p), np.nan), np.full((len(late), p), np.nan)
    for k in range(len(late)):
        low, high = bounds[k], bounds[k + 1]
        event, copies, weight = joined.event[low:high], count[low:high], weights[low:high]
        deaths, events, mass = np.flatnonzero(event), 0.0, 0.0
        for i in deaths:
            events, mass = events + copies[i], mass + copies[i] * weight[i]
        if not mass > 0:
            continue
        opens = joined.opens[times[k] : times[k + 1]]
        sets = cox.RiskSets(joined.first[low:high], joined.last[low:high], event, deaths, opens, late[k])
        problem, beta = cox.prepare(x[:, low:high].copy(), sets, copies, weight, efron), np.zeros(p)
        maximum = maximise(problem, np.zeros(p), beta, centre(problem.x, 0)[1], mass / events)
        if maximum.ordinary:
            lower = cox.information_factor(problem, beta, maximum.aliased)
            if robust:
                error = cox.sandwich_errors(problem, beta, lower, group_starts(person[low:high]))
            else:
                error = cox.model_errors(lower)
            for j in range(p):
                betas[k, j], errors[k, j] = beta[j], error[j]
    return betas, errors
