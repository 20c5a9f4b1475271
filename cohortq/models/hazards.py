"""The Cox model: risk sets built once, then fitted with any counts and weights."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.errors import EstimationError
from cohortq.kernels import cox
from cohortq.kernels.matrix import centre, few_kinds, group_starts
from cohortq.kernels.newton import Maximum, maximise
from cohortq.kernels.pooled import JoinedSets, joined_risk_sets
from cohortq.kernels.risk_sets import RiskSets, risk_sets
from cohortq.models.variance import summed_by_unit

_ONE_STRATUM = np.empty(0, np.int64)
_NO_LENGTH = "a row's exit differs from its entry only by rounding error. Round the times."


def build_risk_sets(entry: Floats, exit: Floats, event: Flags, stratum: Ints | None = None) -> RiskSets:
    """A row is at risk on entry < t <= exit. `stratum` is 0, 1, ..."""
    order = _in_order(entry, exit, entry.max() > entry.min())
    sets, empty = risk_sets(entry, exit, event, _ONE_STRATUM if stratum is None else stratum, order)
    if empty:
        raise EstimationError(_NO_LENGTH)
    return sets


def pooled_risk_sets(
    entry: Floats, exit: Floats, event: Flags, stratum: Ints | None, bounds: Ints
) -> JoinedSets:
    """Those of each data set of a pool. `bounds` divides the rows."""
    delayed = np.maximum.reduceat(entry, bounds[:-1]) > np.minimum.reduceat(entry, bounds[:-1])
    orders = [
        _in_order(entry[a:b], exit[a:b], late)
        for (a, b), late in zip(pairwise(bounds.tolist()), delayed.tolist(), strict=True)
    ]
    stratum = _ONE_STRATUM if stratum is None else stratum
    ends = np.cumsum([0, *map(len, orders)])
    sets, empty = joined_risk_sets(entry, exit, event, stratum, bounds, np.concatenate(orders), ends)
    if empty:
        raise EstimationError(_NO_LENGTH)
    return sets


def _in_order(entry: Floats, exit: Floats, delayed: bool) -> Ints:
    """NumPy sorts with SIMD, which numba does not."""
    return (np.concatenate([exit, entry]) if delayed else exit).argsort()


@dataclass(frozen=True)
class CoxFit:
    beta: Floats
    maximum: Maximum
    problem: cox.Cox

    def standard_errors(self, unit: Ints | None, mixtures: Floats) -> Floats:
        """Of `mixtures @ beta`: from the information, or the sandwich clustered on each row's `unit`."""
        lower = cox.information_factor(self.problem, self.beta, self.maximum.aliased)
        if unit is None:
            return cox.model_errors(lower, mixtures)
        return cox.sandwich_errors(unit_residuals(self.problem, self.beta, unit), lower, mixtures)


def unit_residuals(problem: cox.Cox, beta: Floats, unit: Ints) -> Floats:
    """(terms, units): the score residuals, summed over each unit's rows."""
    starts = group_starts(unit)
    of_runs = cox.score_residuals(problem, beta, starts)
    return np.ascontiguousarray(summed_by_unit(of_runs.T, unit[starts[:-1]]).T)


class CoxModel:
    def __init__(self, x: Floats, sets: RiskSets, *, efron: bool) -> None:
        """x is (columns, rows) and is overwritten."""
        self._x = x
        self._sets = sets
        self._efron = efron
        _, self._spread = centre(x, 0)
        self._kinds = few_kinds(x, x[0])

    def fit(self, count: Floats, weight: Floats, near: CoxFit | None = None) -> CoxFit:
        observed = count * self._sets.event
        mass = float(observed @ weight)
        if not mass > 0:
            raise EstimationError("there are no events.")
        problem = cox.prepare(self._x, self._sets, count, weight, self._efron)
        usable = near is not None and near.maximum.converged and not near.maximum.infinite.any()
        start = near.beta if near is not None and usable else np.zeros(len(self._x))
        beta = start.copy()
        merged = cox.tabulated(problem, *self._kinds)
        maximum = maximise(merged, start, beta, self._spread, mass / float(observed.sum()))
        return CoxFit(beta, maximum, problem)
