"""Weighted risk sets and their influence, for Kaplan-Meier and Aalen-Johansen curves.

Time is a grid of steps, and a row is at risk in steps first <= s < last. `cause` is 0, or 1 and up for an event
in the row's last step.
"""

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.jit import kernel


@kernel
def keep_following(agrees: Flags, person: Ints) -> Flags:
    """out[i] = `agrees` holds on row i and on all of its person's earlier rows: who still follows a strategy."""
    out = agrees.copy()
    for i in range(1, len(out)):
        out[i] &= out[i - 1] | (person[i] != person[i - 1])
    return out


@kernel
def tally_steps(
    rows: Ints, first: Ints, last: Ints, cause: Ints, weight: Floats, count: Floats, steps: int, causes: int
) -> Floats:
    """(steps, 3 + causes): over the rows at risk in each step, the sums of n, n w and n w^2.

    Then, for each cause, the sum of n w over its events. n is a row's `count`, and w its `weight`.
    """
    sums = np.zeros((steps, 3 + causes))
    change = np.zeros((steps + 1, 3))
    for i in rows:
        w = weight[i] * count[i]
        if w == 0.0:
            continue
        if cause[i] > 0:
            sums[last[i] - 1, 2 + cause[i]] += w
        for k, value in enumerate((count[i], w, w * weight[i])):
            if last[i] == first[i] + 1:  # period rows are only ever added, so no weight can swamp another
                sums[first[i], k] += value
            else:
                change[first[i], k] += value
                change[last[i], k] -= value
    running = np.zeros(3)
    for s in range(steps):
        for k in range(3):
            running[k] = running[k] + change[s, k] if k == 0 or running[0] > 0 else 0.0
            sums[s, k] += running[k]
    return sums


@kernel
def add_influence(
    rows: Ints, at: int, person: Ints, who: int, first: Ints, last: Ints, cause: Ints, weight: Floats,
    jumps: Floats, drift: Floats, reported: Ints, out: Floats,
) -> int:  # fmt: skip
    """One person's sums of (event - hazard) * coefficient up to each reported step, into `out`: (reported, sums).

    `jumps` is (steps, causes, sums): what an event adds. `drift` is (steps + 1, sums): the running total of what
    being at risk takes away. `weight` goes with `rows`. `at` is where the person's rows would begin in those; gives
    where the next's do.
    """
    m = out.shape[1]
    r = 0
    for k in range(m):
        out[0, k] = 0.0
    total = out[len(reported)]  # a spare row
    for k in range(m):
        total[k] = 0.0
    while at < len(rows) and person[rows[at]] == who:
        i = rows[at]
        w = weight[at]
        while r < len(reported) and reported[r] < last[i] - 1:
            upto = max(reported[r] + 1, first[i])
            for k in range(m):
                out[r, k] = total[k] - w * (drift[upto, k] - drift[first[i], k])
            r += 1
        for k in range(m):
            total[k] -= w * (drift[last[i], k] - drift[first[i], k])
        if cause[i] > 0:
            for k in range(m):
                total[k] += w * jumps[last[i] - 1, cause[i] - 1, k]
        at += 1
    for later in range(r, len(reported)):
        for k in range(m):
            out[later, k] = total[k]
    return at


@kernel
def influence_products(
    rows: Ints, bounds: Ints, weights: Floats, person: Ints, unit: Ints, first: Ints, last: Ints, cause: Ints,
    count: Floats, jumps: Floats, drift: Floats, values: Floats, elapsed: Floats, reported: Ints, reference: int,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Over independent units, each statistic's squared influence, and its product with the reference curve's.

    Curve c has the rows, in order of `person`, and their weights, from bounds[c] to bounds[c + 1]. `unit` is each
    person's, and never falls. The influence on statistic k is sum k + 1 less its value times sum 0. That on the time
    lost to a cause adds the time `elapsed` times the sum of that cause's risk. `values` and the results are (curves,
    reported, statistics).
    """
    causes = jumps.shape[2]
    curves, times, statistics = values.shape
    squares = np.zeros(values.shape)
    products = np.zeros(values.shape)
    sums = np.zeros((times + 1, statistics + 1))
    of_unit = np.zeros(values.shape)
    at = np.zeros(curves, np.int64)
    present = np.zeros(curves, np.bool_)
    copies = 0.0
    for who in range(len(unit)):
        for c in range(curves):
            if bounds[c] + at[c] == bounds[c + 1] or person[rows[bounds[c] + at[c]]] != who:
                continue
            copies = count[rows[bounds[c] + at[c]]]
            of_curve = slice(bounds[c], bounds[c + 1])
            at[c] = add_influence(
                rows[of_curve], at[c], person, who, first, last, cause, weights[of_curve], jumps[c], drift[c],
                reported, sums,
            )  # fmt: skip
            for r in range(times):
                for k in range(statistics):
                    influence = sums[r, k + 1] - values[c, r, k] * sums[r, 0]
                    if k > causes:
                        influence += elapsed[r] * sums[r, k - causes]
                    of_unit[c, r, k] = of_unit[c, r, k] + influence if present[c] else influence
            present[c] = True
        if who + 1 < len(unit) and unit[who + 1] == unit[who]:
            continue
        for c in range(curves):
            for r in range(times if present[c] else 0):
                for k in range(statistics):
                    squares[c, r, k] += copies * of_unit[c, r, k] ** 2
                    if present[reference]:
                        products[c, r, k] += copies * of_unit[c, r, k] * of_unit[reference, r, k]
        present[:] = False
    return squares, products
