"""The Cox partial likelihood on start-stop rows, and its score residuals.

Sums over a risk set are built by adding only. Taking rows out again as they leave, the usual way, loses every
digit when one weight dwarfs the rest. Rows at risk from their stratum's first event time go into a running sum;
late entrants go into a binary tree over the event times.
"""

import math
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.jit import inlined, kernel, lean
from cohortq.kernels.llvm import filled, load, plus, store, widen
from cohortq.kernels.matrix import FEW, gather
from cohortq.kernels.newton import factor, likelihood, solve
from cohortq.kernels.risk_sets import RiskSets
from cohortq.kernels.vector import combine, dot, exp, log, multiply


class Cox(NamedTuple):
    """Made by `prepare`. Efron's approximation takes d tied events in d steps, each with 1/d more of them gone."""

    x: Floats  # (columns, rows)
    sets: RiskSets
    copies: Floats  # of each row. Copies of an event are tied events; a weight makes no ties
    mass: Floats  # of each row: copies * weight
    observed: Floats  # the mass of its events
    time: Ints  # the event time of each step
    gone: Floats  # the share of that time's events that has left the risk set
    weight: Floats  # of each step
    table: Floats  # made by `tabulated`: (rows, steps), the mass at risk
    # Room to work in, and what `_at` leaves there.
    by_row: Floats  # 0: risk, which is mass * exp(eta)
    by_step: Floats  # the risk-weighted mean of each column, then the hazard: weight over the total risk
    by_time: Floats
    tree: Floats


@kernel
def prepare(x: Floats, sets: RiskSets, copies: Floats, weight: Floats, efron: bool) -> Cox:
    """A fit's data and work space, for x of (terms, rows). A step is an event time, or with Efron's ties one event."""
    widen()
    times = len(sets.opens)
    by_row = np.empty((5, len(copies)))
    mass = by_row[3]
    observed = by_row[4]
    for i in range(len(copies)):
        mass[i] = copies[i] * weight[i]
        observed[i] = mass[i] * sets.event[i]
    deaths = np.zeros(times, np.int64)
    by_time = np.zeros((2, times))
    steps = 0
    for i in sets.deaths:
        if mass[i] > 0.0:
            at = _before(sets.last[i])
            more = int(copies[i]) if efron else 1 - deaths[at]
            deaths[at] = deaths[at] + more
            steps = steps + more
            by_time[0, at] += mass[i]
    time = np.empty(steps, np.int64)
    by_step = np.empty((len(x) + 4, steps))
    s = 0
    gone = by_step[-2]
    share = by_step[-1]
    for k in range(times):
        if deaths[k] == 1:
            time[s], gone[s], share[s] = k, 0.0, by_time[0, k]
        for d in range(deaths[k] if deaths[k] > 1 else 0):
            time[s + d], gone[s + d], share[s + d] = k, d / deaths[k], by_time[0, k] / deaths[k]
        s += deaths[k]
    tree = np.empty(2 * times * sets.late)
    return Cox(
        x, sets, copies, mass, observed, time, gone, share, by_step[:0], by_row, by_step, by_time, tree
    )


@kernel
def tabulated(problem: Cox, kind: Ints, firsts: Ints) -> Cox:
    """The same likelihood with one row of each kind, from `few_kinds` of x. It has no residuals.

    The risk sets are then summed once, and not again for each value of the coefficients.
    """
    if not 0 < len(firsts) * len(problem.time) <= FEW * len(kind):  # copies can make more steps than rows
        return problem
    x, sets, copies, _, _, time, gone, weight, _, _, by_step, by_time, tree = problem
    table = np.empty((len(firsts), len(time)))
    by_row = np.zeros((5, len(firsts)))
    mass = by_row[3]
    observed = by_row[4]
    _tabulate(problem, kind, np.zeros((len(sets.opens) + 1, FEW)), table, mass, observed)
    return Cox(
        gather(x, firsts),
        sets,
        copies,
        mass,
        observed,
        time,
        gone,
        weight,
        table,
        by_row,
        by_step,
        by_time,
        tree,
    )


@lean
def _tabulate(
    problem: Cox, kind: Ints, cells: Floats, table: Floats, present: Floats, observed: Floats
) -> None:
    widen()
    mass = problem.mass
    row_mass = problem.by_row[0]
    chosen = problem.by_row[1]
    plain = not problem.sets.late and not dot(problem.gone, problem.gone) > 0.0
    for g in range(len(table)):
        for i in range(len(kind)):
            chosen[i] = kind[i] == g
        present[g] = dot(chosen, mass) > 0.0
        observed[g] = dot(chosen, problem.observed)
        if not plain:
            multiply(row_mass, mass, chosen)
            _sum_over_rows(problem, row_mass, table[g])
    if plain:
        _running_sums(problem, kind, cells, table)


@lean
def _running_sums(problem: Cox, kind: Ints, cells: Floats, table: Floats) -> None:
    """`_sum_over_rows` for all kinds at once, one in each lane, where nobody enters late and no events are tied."""
    widen()
    sets = problem.sets
    total = filled(0.0)
    for i in range(len(kind)):
        cells[np.uint64(sets.last[i] if sets.first[i] < sets.last[i] else 0), np.uint64(kind[i])] += (
            problem.mass[i]
        )
    for k in range(len(sets.opens), 0, -1):
        total = plus(total, load(cells, FEW * k))
        store(cells, FEW * k, total)
        if sets.opens[_before(k)]:
            total = filled(0.0)
    for g in range(len(table)):
        for s in range(len(problem.time)):
            table[g, s] = cells[np.uint64(problem.time[s] + 1), g]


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
    widen()
    if len(problem.table):
        combine(out, values, problem.table)
        return
    sets = problem.sets
    at_risk = problem.by_time[0]
    dying = problem.by_time[1]
    tree = problem.tree
    times = len(at_risk)
    total = 0.0
    at_risk[:] = 0.0
    tree[:] = 0.0
    for i in range(len(values)):
        if sets.first[i] == sets.last[i]:
            continue
        if not _is_late(sets, i):
            at_risk[_before(sets.last[i])] += values[i]
            continue
        low = sets.first[i] + times
        high = sets.last[i] + times
        while low < high and values[i] != 0.0:
            if low & 1:
                tree[low] += values[i]
            if high & 1:
                tree[high - 1] += values[i]
            low = (low + 1) >> 1
            high = high >> 1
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
    widen()
    if len(problem.table):
        for i in range(len(out)):
            out[i] = dot(problem.table[i], values)
        return
    sets = problem.sets
    whole = problem.by_time[0]
    spared = problem.by_time[1]
    tree = problem.tree
    times = len(whole)
    total = 0.0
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
        total = 0.0
        low = sets.first[i] + times
        high = sets.last[i] + times
        while low < high:
            if low & 1:
                total += tree[low]
            if high & 1:
                total += tree[high - 1]
            low = (low + 1) >> 1
            high = high >> 1
        out[i] = total
    if dot(problem.gone, problem.gone) > 0.0:
        spared[:] = 0.0
        for s in range(len(values)):
            spared[problem.time[s]] += values[s] * problem.gone[s]
        for i in sets.deaths:
            out[i] -= spared[sets.last[i] - 1]


@lean
def _at(problem: Cox, beta: Floats) -> float:
    """The log partial likelihood."""
    widen()
    x = problem.x
    mass = problem.mass
    observed = problem.observed
    p = len(beta)
    risk = problem.by_row[0]
    eta = problem.by_row[1]
    product = problem.by_row[2]
    combine(eta, beta, x)
    extreme = False
    for i in range(len(eta)):
        risk[i] = mass[i] * exp(eta[i])
        extreme |= ((mass[i] > 0.0) & (eta[i] > 600.0)) | ((observed[i] > 0.0) & (eta[i] < -600.0))
    total = problem.by_step[p]
    logs = problem.by_step[p + 1]
    _sum_over_rows(problem, risk, total)
    for s in range(len(total)):
        logs[s], total[s] = log(total[s]), 1.0 / total[s]
    for j in range(p):
        multiply(product, risk, x[j])
        mean = problem.by_step[j]
        _sum_over_rows(problem, product, mean)
        for s in range(len(mean)):
            mean[s] *= total[s]
    for s in range(len(total)):
        total[s] *= problem.weight[s]
    return -math.inf if extreme else dot(observed, eta) - dot(problem.weight, logs)


@likelihood(Cox)
@lean
def partial_likelihood(
    problem: Cox, beta: Floats, score: Floats, information: Floats, scale: Floats
) -> float:
    """log L = sum over events of w x'b - sum over steps of w log(sum over the risk set of w exp(x'b)).

    It fills `score` (terms), the lower triangle of `information` (terms, terms), and `scale`, its uncentred diagonal.
    """
    widen()
    value = _at(problem, beta)
    x = problem.x
    p = len(beta)
    means = problem.by_step
    expected = problem.by_row[1]
    by_row = problem.by_row[2]
    by_step = means[p + 1]
    _sum_over_steps(problem, means[p], by_row)
    multiply(expected, by_row, problem.by_row[0])
    for j in range(p):
        score[j] = dot(x[j], problem.observed) - dot(means[j], problem.weight)
        multiply(by_row, x[j], expected)
        multiply(by_step, means[j], problem.weight)
        for k in range(j + 1):
            scale[j] = dot(x[k], by_row)
            information[j, k] = scale[j] - dot(means[k], by_step)
    return value


@kernel
def information_factor(problem: Cox, beta: Floats, aliased: Flags) -> Floats:
    """(terms, terms): the information at `beta`, factored for `newton.solve`."""
    p = len(beta)
    work = np.zeros((p + 2, p))
    partial_likelihood(problem, beta, work[p], work[:p], work[p + 1])
    factor(work[:p], work[p + 1], aliased.copy(), work[:p])
    return work[:p]


@kernel
def score_residuals(problem: Cox, beta: Floats, starts: Ints) -> Floats:
    """U, (terms, people). `starts` has each person's first row.

    U is the sum, over a person's rows and steps, of w (x - mean of x in the risk set) (event - exp(x'b) hazard).
    """
    _at(problem, beta)
    x = problem.x
    sets = problem.sets
    time = problem.time
    p = len(beta)
    risk = problem.by_row[0]
    hazard = problem.by_row[1]
    centred = problem.by_row[2]
    means = problem.by_step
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
                        residual += problem.observed[i] * (x[j, i] - mean[sets.last[i] - 1])
                    residuals[j, person] += residual / math.sqrt(problem.copies[i])  # copies are independent
    return residuals


@kernel
def sandwich_errors(residuals: Floats, lower: Floats, mixtures: Floats) -> Floats:
    """The roots of the diagonal of M I^-1 U U' I^-1 M', (terms).

    U is `residuals`, (terms, independent units). M is `mixtures`, and `lower` the factor of the information I.
    """
    p = len(lower)
    row = np.empty(p)
    influence = np.empty(residuals.shape[1])
    errors = np.empty(p)
    for j in range(p):
        solve(lower, mixtures[j], row)
        combine(influence, row, residuals)
        errors[j] = math.sqrt(dot(influence, influence))
    return errors


@kernel
def model_errors(lower: Floats, mixtures: Floats) -> Floats:
    """The roots of the diagonal of M I^-1 M', (terms). M is `mixtures`, and `lower` the factor of the information I."""
    row = np.empty(len(lower))
    errors = np.empty(len(lower))
    for j in range(len(lower)):
        solve(lower, mixtures[j], row)
        errors[j] = math.sqrt(dot(mixtures[j], row))
    return errors
