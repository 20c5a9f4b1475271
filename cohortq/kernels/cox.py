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
from cohortq.kernels.jit import inlined, kernel, lean
from cohortq.kernels.newton import factor, likelihood, solve
from cohortq.kernels.vector import add_multiple, dot, exp, log, multiply, widen


class RiskSets(NamedTuple):
    first: Ints
    last: Ints  # a row with an event has it at last - 1
    event: Flags
    deaths: Ints  # the rows with an event: a loop over these has no branch to mispredict
    opens: Flags  # for each event time: is it the first of its stratum?
    late: bool  # does any row enter after its stratum's first event time?


class Cox(NamedTuple):
    """Made by `prepare`. Efron's approximation takes d tied events in d steps, each with 1/d more of them gone."""

    x: Floats  # (columns, rows)
    sets: RiskSets
    copies: Floats  # of each row. Copies of an event are tied events; a weight makes no ties
    mass: Floats  # of each row: copies * weight
    time: Ints  # the event time of each step
    gone: Floats  # the share of that time's events that has left the risk set
    weight: Floats  # of each step
    # Room to work in, and what `_at` leaves there.
    by_row: Floats  # 0: risk, which is mass * exp(eta)
    by_step: Floats  # the risk-weighted mean of each column, then the hazard: weight over the total risk
    by_time: Floats
    tree: Floats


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


@kernel
def prepare(x: Floats, sets: RiskSets, copies: Floats, weight: Floats, efron: bool) -> Cox:
    times, mass = len(sets.opens), np.empty(len(copies))
    multiply(mass, copies, weight)
    deaths, dying = np.zeros(times, np.int64), np.zeros(times)
    for i in sets.deaths:
        if mass[i] > 0.0:
            k = sets.last[i] - 1
            deaths[k] = deaths[k] + int(copies[i]) if efron else 1
            dying[k] += mass[i]
    steps = deaths.sum()
    time, gone, share = np.empty(steps, np.int64), np.empty(steps), np.empty(steps)
    s = 0
    for k in range(times):
        for d in range(deaths[k]):
            time[s], gone[s], share[s] = k, d / deaths[k], dying[k] / deaths[k]
            s += 1
    by_row, by_step, by_time = np.empty((4, len(mass))), np.empty((len(x) + 2, steps)), np.empty((2, times))
    return Cox(
        x, sets, copies, mass, time, gone, share, by_row, by_step, by_time, np.empty(2 * times * sets.late)
    )


@inlined
def _before(index: int) -> np.uint64:
    """Unsigned, which spares the test for an index from the end."""
    return np.uint64(index - 1)


@inlined
def _is_late(sets: RiskSets, i: int) -> bool:
    return sets.late and not sets.opens[sets.first[i]]


@lean
def _sum_over_rows(problem: Cox, values: Floats, out: Floats) -> None:
    """At each step, add up the values of the rows, by how much of each is at risk in it."""
    sets, at_risk, dying, tree = problem.sets, problem.by_time[0], problem.by_time[1], problem.tree
    times, total = len(at_risk), 0.0
    at_risk[:], tree[:] = 0.0, 0.0
    for i in range(len(values)):
        if sets.first[i] == sets.last[i]:
            continue
        if not _is_late(sets, i):
            at_risk[_before(sets.last[i])] += values[i]
            continue
        low, high = sets.first[i] + times, sets.last[i] + times
        while low < high:
            if low & 1:
                tree[low] += values[i]
            if high & 1:
                tree[high - 1] += values[i]
            low, high = (low + 1) >> 1, high >> 1
    for k in range(times, 0, -1):
        at_risk[_before(k)] = total = total + at_risk[_before(k)]
        if sets.opens[_before(k)]:
            total = 0.0
    for node in range(2, len(tree)):
        tree[node] += tree[node >> 1]
    for k in range(times if sets.late else 0):
        at_risk[k] += tree[times + k]
    for s in range(len(out)):
        out[s] = at_risk[np.uint64(problem.time[s])]
    if dot(problem.gone, problem.gone) > 0.0:
        dying[:] = 0.0
        for i in sets.deaths:
            dying[sets.last[i] - 1] += values[i]
        for s in range(len(out)):
            out[s] -= problem.gone[s] * dying[problem.time[s]]


@lean
def _sum_over_steps(problem: Cox, values: Floats, out: Floats) -> None:
    """For each row, add up the values of the steps, by how much of the row is at risk in each."""
    sets, whole, spared, tree = problem.sets, problem.by_time[0], problem.by_time[1], problem.tree
    times, total = len(whole), 0.0
    whole[:] = 0.0
    for s in range(len(values)):
        whole[np.uint64(problem.time[s])] += values[s]
    for node in range(len(tree) - 1, 0, -1):
        tree[node] = whole[node - times] if node >= times else tree[2 * node] + tree[2 * node + 1]
    for k in range(times):
        if sets.opens[k]:
            total = 0.0
        whole[k] = total = total + whole[k]
    for i in range(len(out)):
        if sets.first[i] < sets.last[i] and not _is_late(sets, i):
            out[i] = whole[_before(sets.last[i])]
            continue
        total, low, high = 0.0, sets.first[i] + times, sets.last[i] + times
        while low < high:
            if low & 1:
                total += tree[low]
            if high & 1:
                total += tree[high - 1]
            low, high = (low + 1) >> 1, high >> 1
        out[i] = total
    if dot(problem.gone, problem.gone) > 0.0:
        spared[:] = 0.0
        for s in range(len(values)):
            spared[problem.time[s]] += values[s] * problem.gone[s]
        for i in sets.deaths:
            out[i] -= spared[sets.last[i] - 1]


@lean
def _at(problem: Cox, beta: Floats) -> float:
    """The log partial likelihood. Also leaves each row's mass of events in `by_row[1]`."""
    widen()
    x, mass, event, p = problem.x, problem.mass, problem.sets.event, len(beta)
    risk, observed, eta, product = problem.by_row[0], problem.by_row[1], problem.by_row[2], problem.by_row[3]
    eta[:], extreme = 0.0, False
    for j in range(p):
        add_multiple(eta, beta[j], x[j])
    for i in range(len(eta)):
        risk[i], observed[i] = mass[i] * exp(eta[i]), mass[i] * event[i]
        extreme |= (mass[i] > 0.0) & ((eta[i] > 600.0) | (event[i] & (eta[i] < -600.0)))
    total, logs = problem.by_step[p], problem.by_step[p + 1]
    _sum_over_rows(problem, risk, total)
    for j in range(p):
        multiply(product, risk, x[j])
        mean = problem.by_step[j]
        _sum_over_rows(problem, product, mean)
        for s in range(len(mean)):
            mean[s] /= total[s]
    for s in range(len(total)):
        logs[s], total[s] = log(total[s]), problem.weight[s] / total[s]
    return -math.inf if extreme else dot(observed, eta) - dot(problem.weight, logs)


@likelihood(Cox)
@lean
def partial_likelihood(
    problem: Cox, beta: Floats, score: Floats, information: Floats, scale: Floats
) -> float:
    widen()
    value, x, p, means = _at(problem, beta), problem.x, len(beta), problem.by_step
    observed, expected, by_row, by_step = (
        problem.by_row[1],
        problem.by_row[2],
        problem.by_row[3],
        means[p + 1],
    )
    _sum_over_steps(problem, means[p], by_row)
    multiply(expected, by_row, problem.by_row[0])
    for j in range(p):
        score[j] = dot(x[j], observed) - dot(means[j], problem.weight)
        multiply(by_row, x[j], expected)
        multiply(by_step, means[j], problem.weight)
        for k in range(j + 1):
            scale[j] = dot(x[k], by_row)
            information[j, k] = scale[j] - dot(means[k], by_step)
    return value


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
    _at(problem, beta)
    x, sets, time, p = problem.x, problem.sets, problem.time, len(beta)
    risk, hazard, centred, means = problem.by_row[0], problem.by_row[2], problem.by_row[3], problem.by_step
    _sum_over_steps(problem, means[p], hazard)
    dying = np.zeros(len(sets.opens))
    for s in range(len(time)):
        dying[time[s]] += problem.weight[s]

    residuals = np.zeros((p, len(starts) - 1))
    for j in range(p):
        multiply(means[p + 1], means[j], means[p])
        _sum_over_steps(problem, means[p + 1], centred)
        mean = np.zeros(len(sets.opens))
        for s in range(len(time)):
            mean[time[s]] += means[j, s] * problem.weight[s] / dying[time[s]]
        for person in range(len(starts) - 1):
            for i in range(starts[person], starts[person + 1]):
                if risk[i] > 0.0:
                    residual = risk[i] * (centred[i] - x[j, i] * hazard[i])
                    if sets.event[i]:
                        residual += problem.mass[i] * (x[j, i] - mean[sets.last[i] - 1])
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
