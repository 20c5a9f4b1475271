"""Who is at risk at each event time.

Event times are numbered, stratum after stratum, and a row is at risk at numbers first <= k < last.
"""

from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.groups import in_group_order
from cohortq.kernels.jit import kernel


class RiskSets(NamedTuple):
    first: Ints
    last: Ints  # a row with an event has it at last - 1
    event: Flags
    deaths: Ints  # the rows with an event: a loop over these has no branch to mispredict
    opens: Flags  # for each event time: is it the first of its stratum?
    late: bool  # does any row enter after its stratum's first event time?


@kernel
def rank_times(times: Floats, order: Ints) -> Ints:
    """Ranks 1, 2, ... in which times that differ only by rounding error are tied, as in R's coxph."""
    ordered = np.empty(len(order))
    total = 0.0
    distinct = 0
    for k in range(len(order)):
        ordered[k] = times[np.uint64(order[k])]
        if k == 0 or ordered[k] != ordered[k - 1]:
            total = total + abs(ordered[k])
            distinct = distinct + 1
    tolerance = 1.4901161193847656e-08 * total / distinct
    ranks = np.empty(len(times), np.int64)
    rank = 1
    for k in range(len(order)):
        rank += k > 0 and ordered[k] - ordered[k - 1] > tolerance
        ranks[np.uint64(order[k])] = rank
    return ranks


@kernel
def rows_with(event: Flags) -> Ints:
    """np.flatnonzero(event), without a branch in the loop."""
    rows = np.empty(len(event) + 1, np.int64)
    events = 0
    for i in range(len(event)):
        rows[events] = i
        events += event[i]
    return rows[:events]


@kernel
def _moments(ranks: Ints, order: Ints, stratum: Ints) -> Ints:
    """Rank again, in place, with each stratum's ranks above the last one's. Gives the stratum of each rank."""
    strata = np.zeros(len(ranks) + 1, np.int64)
    sorted_stratum = stratum[order % len(stratum)]
    moment = before = 0
    for k in in_group_order(sorted_stratum)[0]:
        moment += ranks[order[k]] != before or sorted_stratum[k] != strata[moment]
        before = ranks[order[k]]
        ranks[order[k]], strata[moment] = moment, sorted_stratum[k]
    return strata[: moment + 1]


@kernel
def risk_sets(entry: Floats, exit: Floats, event: Flags, stratum: Ints, order: Ints) -> tuple[RiskSets, bool]:
    """Also whether some row's exit is tied with its entry. `stratum` is 0, 1, ..., or empty for one stratum.

    `order` sorts the exits, followed by the entries unless these are all equal.
    """
    n = len(exit)
    delayed = len(order) > len(exit)
    ranks = rank_times(np.concatenate((exit, entry)) if delayed else exit, order)
    strata = _moments(ranks, order, stratum) if len(stratum) else np.zeros(ranks[order[-1]] + 1, np.int64)
    deaths = rows_with(event)
    upto = np.zeros(len(strata), np.int64)  # event times at or below each rank
    for i in deaths:
        upto[ranks[i]] = 1
    opens = np.empty(len(strata), np.bool_)
    before = np.zeros(strata[-1] + 1, np.int64)
    times = 0
    for rank in range(1, len(upto)):
        if strata[rank] != strata[rank - 1]:
            before[strata[rank]] = times
        opens[times] = times == before[strata[rank]]
        times += upto[rank]
        upto[rank] = times
    first = np.zeros(n, np.int64)
    last = np.empty(n, np.int64)
    late = False
    empty = False
    for i in range(n):
        last[i] = upto[np.uint64(ranks[i])]
        if delayed:
            first[i] = upto[ranks[n + i]]
            late |= first[i] < last[i] and not opens[first[i]]
            empty |= ranks[n + i] == ranks[i]
        elif len(stratum):
            first[i] = before[stratum[i]]
    return RiskSets(first, last, event, deaths, opens[:times], late), empty
