"""The Cox partial likelihood on start-stop rows, and its score residuals.

Event times are numbered, stratum after stratum, and a row is at risk at numbers first <= k < last. Risk sets
are built by adding only. Taking rows out again as they leave, the usual way, loses every digit when one
weight dwarfs the rest. Rows at risk from their stratum's first event time go into a running sum; late
entrants go into a binary tree over the event times.
"""

import math
from typing import NamedTuple

import numpy as np

from cohortq.arrays import Flags, Floats, Ints
from cohortq.kernels.jit import inlined, kernel
from cohortq.kernels.newton import factor, likelihood, solve
from cohortq.kernels.vector import add_multiple, dot, exp, log, multiply


class RiskSets(NamedTuple):
    first: Ints
    last: Ints  # a row with an event has it at last - 1
    event: Flags
    deaths: Ints  # the rows with an event: a loop over these has no branch to mispredict
    opens: Flags  # for each event time: is it the first of its stratum?
    late: bool  # does any row enter after its stratum's first event time?


class Cox(NamedTuple):
    x: Floats  # (columns, rows)
    sets: RiskSets
    copies: Floats  # of each row. Copies of an event are tied events; a weight makes no ties
    weight: Floats
    efron: bool


@kernel
def rank_times(times: Floats, order: Ints) -> Ints:
    """Ranks 1, 2, ... in which times that differ only by rounding error are tied, as in R's coxph."""
    total, distinct = 0.0, 0
    for k in range(len(order)):
        if k == 0 or times[order[k]] != times[order[k - 1]]:
            total, distinct = total + abs(times[order[k]]), distinct + 1
    tolerance = 1.4901161193847656e-08 * total / distinct
    ranks, rank = np.empty(len(times), np.int64), 1
    for k in range(len(order)):
        rank += k > 0 and times[order[k]] - times[order[k - 1]] > tolerance
        ranks[order[k]] = rank
    return ranks


@kernel
def risk_sets(entry: Ints, exit: Ints, event: Flags, stratum: Ints) -> RiskSets:
    """Entry and exit are ranks, with each stratum's above the last one's. `stratum` is that of each rank."""
    upto = np.zeros(len(stratum), np.int64)  # event times at or below each rank
    for i in range(len(exit)):
        upto[exit[i]] |= event[i]
    opens = np.zeros(len(stratum), np.bool_)
    times, current = 0, -1
    for rank in range(len(upto)):
        if upto[rank]:
            opens[times], current = stratum[rank] != current, stratum[rank]
            times += 1
        upto[rank] = times
    first, last, late = np.empty(len(exit), np.int64), np.empty(len(exit), np.int64), False
    for i in range(len(exit)):
        first[i], last[i] = upto[entry[i]], upto[exit[i]]
        late |= first[i] < last[i] and not opens[first[i]]
    return RiskSets(first, last, event, np.flatnonzero(event), opens[:times], late)


@inlined
def _is_late(sets: RiskSets, i: int) -> bool:
    return sets.late and not sets.opens[sets.first[i]]


@kernel
def _sum_over_rows(sets: RiskSets, values: Floats, at_risk: Floats, dying: Floats) -> None:
    """At each event time, add up the values of the rows at risk, and of those with their event then."""
    times = len(sets.opens)
    tree = np.zeros(2 * times if sets.late else 0)
    for i in sets.deaths:
        dying[sets.last[i] - 1] += values[i]
    for i in range(len(values)):
        if sets.first[i] == sets.last[i]:
            continue
        if not _is_late(sets, i):
            at_risk[np.uint64(sets.last[i] - 1)] += values[i]
            continue
        low, high = sets.first[i] + times, sets.last[i] + times
        while low < high:
            if low & 1:
                tree[low] += values[i]
            if high & 1:
                tree[high - 1] += values[i]
            low, high = (low + 1) >> 1, high >> 1
    for k in range(times - 1, 0, -1):
        if not sets.opens[k]:
            at_risk[k - 1] += at_risk[k]
    for node in range(2, len(tree)):
        tree[node] += tree[node >> 1]
    for k in range(times if sets.late else 0):
        at_risk[k] += tree[times + k]


@kernel
def _sum_over_times(sets: RiskSets, values: Floats, spared: Floats, out: Floats) -> None:
    """For each row, add up the values of its times at risk, less what its own event time spares it."""
    times = len(sets.opens)
    running, tree = np.empty(times), np.zeros(2 * times if sets.late else 0)
    for k in range(times):
        running[k] = values[k] if sets.opens[k] else running[k - 1] + values[k]
    for node in range(len(tree) - 1, 0, -1):
        tree[node] = values[node - times] if node >= times else tree[2 * node] + tree[2 * node + 1]
    for i in range(len(out)):
        total = 0.0
        if sets.first[i] < sets.last[i] and not _is_late(sets, i):
            total += running[sets.last[i] - 1]
        else:
            low, high = sets.first[i] + times, sets.last[i] + times
            while low < high:
                if low & 1:
                    total += tree[low]
                if high & 1:
                    total += tree[high - 1]
                low, high = (low + 1) >> 1, high >> 1
        out[i] = total
    for i in sets.deaths:
        out[i] -= spared[sets.last[i] - 1]


class _Steps(NamedTuple):
    """Efron's approximation takes d tied events in d steps, each with 1/d more of them gone."""

    time: Ints  # the event time of each step
    gone: Floats  # the share of that time's events that has left the risk set
    weight: Floats
    hazard: Floats  # weight over the risk set's total risk
    mean: Floats  # (columns, steps): the risk-weighted mean of x
    risk: Floats  # of each row: copies * weight * exp(eta)
    observed: Floats  # of each row: copies * weight * event
    value: float  # the log partial likelihood


@kernel
def _steps(problem: Cox, beta: Floats) -> _Steps:
    x, sets = problem.x, problem.sets
    p, n, times = len(beta), len(problem.copies), len(sets.opens)
    eta, risk, observed, product = np.zeros(n), np.empty(n), np.empty(n), np.empty(n)
    for j in range(p):
        add_multiple(eta, beta[j], x[j])
    multiply(product, problem.copies, problem.weight)
    extreme = False
    for i in range(n):
        risk[i], observed[i] = product[i] * exp(eta[i]), product[i] * sets.event[i]
        extreme |= (product[i] > 0.0) & ((eta[i] > 600.0) | (sets.event[i] & (eta[i] < -600.0)))

    deaths, mass = np.zeros(times, np.int64), np.zeros(times)
    for i in sets.deaths:
        if observed[i] > 0.0:
            k = sets.last[i] - 1
            deaths[k] = deaths[k] + int(problem.copies[i]) if problem.efron else 1
            mass[k] += observed[i]
    steps = deaths.sum()
    time, gone, weight = np.empty(steps, np.int64), np.empty(steps), np.empty(steps)
    s = 0
    for k in range(times):
        for d in range(deaths[k]):
            time[s], gone[s], weight[s] = k, d / deaths[k], mass[k] / deaths[k]
            s += 1

    sums = np.empty((p + 1, steps))  # of risk * each column, and of risk
    for j in range(p + 1):
        at_risk, dying = np.zeros(times), np.zeros(times)
        if j < p:
            multiply(product, risk, x[j])
        _sum_over_rows(sets, product if j < p else risk, at_risk, dying)
        for s in range(steps):
            sums[j, s] = at_risk[time[s]] - gone[s] * dying[time[s]]
    total, hazard, logs = sums[p], np.empty(steps), np.empty(steps)
    for s in range(steps):
        hazard[s], logs[s] = weight[s] / total[s], log(total[s])
    for j in range(p):
        for s in range(steps):
            sums[j, s] /= total[s]
    value = -math.inf if extreme else dot(observed, eta) - dot(weight, logs)
    return _Steps(time, gone, weight, hazard, sums[:p], risk, observed, value)


@kernel
def _accumulate(sets: RiskSets, steps: _Steps, values: Floats, out: Floats) -> None:
    """For each row, the sum of `values` over the steps, by how much of the row is at risk in each."""
    whole, spared = np.zeros(len(sets.opens)), np.zeros(len(sets.opens))
    for s in range(len(values)):
        whole[steps.time[s]] += values[s]
        spared[steps.time[s]] += values[s] * steps.gone[s]
    _sum_over_times(sets, whole, spared, out)


@likelihood(Cox)
@kernel
def partial_likelihood(
    problem: Cox, beta: Floats, score: Floats, information: Floats, scale: Floats
) -> float:
    x, steps = problem.x, _steps(problem, beta)
    expected, by_row, by_step = np.empty(x.shape[1]), np.empty(x.shape[1]), np.empty(len(steps.time))
    _accumulate(problem.sets, steps, steps.hazard, by_row)
    multiply(expected, by_row, steps.risk)
    for j in range(len(beta)):
        score[j] = dot(x[j], steps.observed) - dot(steps.mean[j], steps.weight)
        multiply(by_row, x[j], expected)
        multiply(by_step, steps.mean[j], steps.weight)
        for k in range(j + 1):
            scale[j] = dot(x[k], by_row)
            information[j, k] = scale[j] - dot(steps.mean[k], by_step)
    return steps.value


@kernel
def information_factor(problem: Cox, beta: Floats, aliased: Flags) -> Floats:
    p = len(beta)
    information, scale, lower = np.zeros((p, p)), np.zeros(p), np.zeros((p, p))
    partial_likelihood(problem, beta, np.zeros(p), information, scale)
    factor(information, scale, aliased.copy(), lower)
    return lower


@kernel
def sandwich_errors(problem: Cox, beta: Floats, lower: Floats, starts: Ints) -> Floats:
    """Robust standard errors, from the score residuals summed over each person's rows (`starts`)."""
    x, sets, steps = problem.x, problem.sets, _steps(problem, beta)
    p, n = x.shape
    hazard, centred, by_step = np.empty(n), np.empty(n), np.empty(len(steps.time))
    _accumulate(sets, steps, steps.hazard, hazard)
    mass = np.zeros(len(sets.opens))
    for s in range(len(steps.time)):
        mass[steps.time[s]] += steps.weight[s]

    residuals = np.zeros((p, len(starts) - 1))
    for j in range(p):
        multiply(by_step, steps.mean[j], steps.hazard)
        _accumulate(sets, steps, by_step, centred)
        mean = np.zeros(len(sets.opens))
        for s in range(len(steps.time)):
            mean[steps.time[s]] += steps.mean[j, s] * steps.weight[s] / mass[steps.time[s]]
        for person in range(len(starts) - 1):
            for i in range(starts[person], starts[person + 1]):
                if steps.risk[i] > 0.0:
                    residual = steps.risk[i] * (centred[i] - x[j, i] * hazard[i])
                    if sets.event[i]:
                        residual += steps.observed[i] * (x[j, i] - mean[sets.last[i] - 1])
                    residuals[j, person] += residual / math.sqrt(problem.copies[i])  # copies are independent

    errors, inverse = np.empty(p), np.empty(p)
    for j in range(p):
        unit, influence = np.zeros(p), np.zeros(len(starts) - 1)
        unit[j] = 1.0
        solve(lower, unit, inverse)
        for k in range(p):
            add_multiple(influence, inverse[k], residuals[k])
        errors[j] = math.sqrt(dot(influence, influence))
    return errors


@kernel
def model_errors(lower: Floats) -> Floats:
    errors, inverse = np.empty(len(lower)), np.empty(len(lower))
    for j in range(len(lower)):
        unit = np.zeros(len(lower))
        unit[j] = 1.0
        solve(lower, unit, inverse)
        errors[j] = math.sqrt(inverse[j])
    return errors
