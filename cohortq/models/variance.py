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


def sandwich_errors(bread: Floats, row_scores: Floats, person: Ints) -> Floats:
    """HC0, clustered on people. `row_scores` is (rows, parameters)."""
    scores = np.add.reduceat(row_scores, np.flatnonzero(np.diff(person, prepend=-1)))
    return np.sqrt(((scores @ bread) ** 2).sum(axis=0))


def padded(mixtures: Floats, parameters: int) -> Floats:
    """A design's mixtures, for a fit with further parameters, which stay as they are."""
    whole = np.eye(parameters)
    whole[: len(mixtures), : len(mixtures)] = mixtures
    return whole
