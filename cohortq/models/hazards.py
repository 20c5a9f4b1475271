"""The Cox model: risk sets built once, then fitted with any counts and weights."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cohortq.arrays import Flags, Floats, Ints
from cohortq.errors import EstimationError
from cohortq.kernels import cox
from cohortq.kernels.cox import RiskSets
from cohortq.kernels.matrix import centre
from cohortq.kernels.newton import Maximum, maximise
from cohortq.kernels.stacks import cox_fits


def build_risk_sets(entry: Floats, exit: Floats, event: Flags, stratum: Ints | None = None) -> RiskSets:
    """A row is at risk on entry < t <= exit. `stratum` is 0, 1, ..."""
    n = len(exit)
    delayed = entry.max() > entry.min()
    times = np.concatenate([exit, entry]) if delayed else exit
    ranks = cox.rank_times(times, times.argsort())
    exits, entries = ranks[:n], ranks[n:] if delayed else np.zeros(n, np.int64)
    if delayed and (entries == exits).any():
        raise EstimationError("a row's exit differs from its entry only by rounding error. Round the times.")
    span = int(ranks.max()) + 1
    if stratum is None:
        return cox.risk_sets(entries, exits, event, np.zeros(span, np.int64))
    moments, ranks = np.unique(
        np.concatenate([entries, exits]) + np.tile(stratum, 2) * span, return_inverse=True
    )
    return cox.risk_sets(ranks[:n], ranks[n:], event, moments // span)


@dataclass(frozen=True)
class CoxFit:
    beta: Floats
    maximum: Maximum
    problem: cox.Cox

    def standard_errors(self, starts: Ints | None) -> Floats:
        """From the information, or the sandwich clustered on the groups of rows that `starts` begins."""
        lower = cox.information_factor(self.problem, self.beta, self.maximum.aliased)
        if starts is None:
            return cox.model_errors(lower)
        return cox.sandwich_errors(self.problem, self.beta, lower, starts)


class CoxModel:
    def __init__(self, x: Floats, sets: RiskSets, *, efron: bool) -> None:
        """x is (columns, rows) and is overwritten."""
        self._x, self._sets, self._efron = x, sets, efron
        _, self._spread = centre(x, 0)

    def fit(self, count: Floats, weight: Floats, near: CoxFit | None = None) -> CoxFit:
        observed = count * self._sets.event
        mass = float(observed @ weight)
        if not mass > 0:
            raise EstimationError("there are no events.")
        problem = cox.prepare(self._x, self._sets, count, weight, self._efron)
        usable = near is not None and near.maximum.converged and not near.maximum.infinite.any()
        start = near.beta if near is not None and usable else np.zeros(len(self._x))
        beta = start.copy()
        maximum = maximise(problem, start, beta, self._spread, mass / float(observed.sum()))
        return CoxFit(beta, maximum, problem)


class StackedRiskSets:
    """Those of each data set of a stack. `bounds` divides the rows."""

    def __init__(self, entry: Floats, exit: Floats, event: Flags, stratum: Ints | None, bounds: Ints) -> None:
        own = [
            build_risk_sets(entry[a:b], exit[a:b], event[a:b], stratum if stratum is None else stratum[a:b])
            for a, b in pairwise(bounds.tolist())
        ]
        first, last, _, _, opens, late = zip(*own, strict=True)
        self._sets = RiskSets(np.hstack(first), np.hstack(last), event, bounds[:0], np.hstack(opens), False)
        self._parts = bounds, np.cumsum([0, *map(len, opens)]), np.array(late)

    def fit(
        self, x: Floats, count: Floats, weight: Floats, person: Ints, *, efron: bool, robust: bool
    ) -> tuple[Floats, Floats]:
        return cox_fits(x, self._sets, count, weight, person, *self._parts, efron, robust)
