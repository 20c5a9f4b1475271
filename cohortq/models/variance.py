"""Covariances from an information matrix."""

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels.newton import factor, solve


def inverse(information: Floats, aliased: Flags) -> Floats:
    """From the lower triangle. The rows and columns of what is aliased, or has no information, are 0."""
    p = len(information)
    lower = np.zeros((p, p))
    inverted = np.zeros((p, p))
    factor(information, information.diagonal().copy(), aliased.copy(), lower)
    for unit, row in zip(np.eye(p), inverted, strict=True):
        solve(lower, unit, row)
    return inverted


def summed_by_unit(row_scores: Floats, unit: Ints) -> Floats:
    """From (rows, parameters) to (units, parameters). `unit` is each row's: a person, or a cluster of people."""
    firsts = np.flatnonzero(np.diff(unit, prepend=-1))
    of_runs = np.add.reduceat(row_scores, firsts)
    if (np.diff(unit[firsts]) > 0).all():
        return of_runs
    return np.column_stack([np.bincount(unit[firsts], column) for column in of_runs.T])


def sandwich_errors(bread: Floats, row_scores: Floats, unit: Ints) -> Floats:
    """HC0, clustered on each row's `unit`. `row_scores` is (rows, parameters)."""
    return np.sqrt(((summed_by_unit(row_scores, unit) @ bread) ** 2).sum(axis=0))


def padded(mixtures: Floats, parameters: int) -> Floats:
    """A design's mixtures, for a fit with further parameters, which stay as they are."""
    whole = np.eye(parameters)
    whole[: len(mixtures), : len(mixtures)] = mixtures
    return whole
