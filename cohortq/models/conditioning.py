"""Keeping columns apart that differ by little beside their size, like the powers of a calendar year.

A fit works with the products of columns, which square their nearness: it cannot tell year**3 from a mixture of
year and year**2. So such a column is replaced by what the earlier ones leave of it. That changes no prediction, and
the formula's own coefficients are mixtures of those fitted.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cohortq.common.arrays import Floats, Ints

_NEAR = 1e-4  # what earlier columns leave of a column, as a share of its spread
_ROUNDING = 1e-12  # as a share of its size: with less than this left, it is aliased
_ROWS_JUDGED = 4000


def rows_to_judge(rows: int, most: int = _ROWS_JUDGED) -> Ints:
    """All, or some that are spread evenly, and fall in step with no period."""
    if rows <= most:
        return np.arange(rows)
    golden = (5**0.5 - 1) / 2
    return np.unique((np.arange(most) * golden % 1 * rows).astype(np.int64))


@dataclass(frozen=True)
class Conditioning:
    """Fitted column j is the sum over k of mixtures[k, j] times the formula's column k, plus constants[j]."""

    mixtures: Floats  # upper triangular, with 1 on the diagonal
    constants: Floats

    @classmethod
    def of(cls, x: Floats, *, intercept: bool, baseline_hazard: bool) -> "Conditioning | None":
        """x is (columns, rows). None where the columns are fit as they stand, which is usual."""
        columns, rows = x.shape
        if not 1 < columns < rows:
            return None
        means = x.mean(axis=1) * (intercept or baseline_hazard)
        centred = x - means[:, np.newaxis]
        spread = np.linalg.norm(centred, axis=1)
        left = np.abs(np.diagonal(np.linalg.qr(centred.T, mode="r")))
        distinct = left > _ROUNDING * np.linalg.norm(x, axis=1)
        near = np.flatnonzero(distinct & (left < _NEAR * spread))
        if not len(near):
            return None
        mixtures = np.eye(columns)
        for j in near:
            earlier = np.flatnonzero(distinct[:j])
            basis = mixtures[:, earlier].T @ centred
            involved = np.abs(_regress(centred[j], basis)) * np.linalg.norm(basis, axis=1) > 10 * left[j]
            mixtures[:, j] -= mixtures[:, earlier[involved]] @ _regress(centred[j], basis[involved])
        constants = np.zeros(columns)
        constants[near] = -means @ mixtures[:, near]
        if intercept:
            mixtures[0] += constants
        return cls(mixtures, np.zeros(columns) if intercept else constants)

    def columns(self, given: Iterable[Any], combined: Any) -> Iterator[Any]:
        """The fitted columns from the formula's. `combined` makes one from a constant and (multiple, column) pairs."""
        kept = {}
        for j, column in enumerate(given):
            if np.count_nonzero(self.mixtures[j]) > 1:
                kept[j] = column
            parts = [(float(self.mixtures[k, j]), kept[k]) for k in kept if k < j and self.mixtures[k, j]]
            yield combined(float(self.constants[j]), [(1.0, column), *parts[::-1]]) if parts else column


def _regress(y: Floats, x: Floats) -> Floats:
    size = np.linalg.norm(x, axis=1)
    return np.linalg.lstsq(x.T / size, y, rcond=None)[0] / size
