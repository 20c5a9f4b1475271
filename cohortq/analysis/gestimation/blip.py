"""How the effect of a unit of exposure depends on covariates: psi'V, where V is 1 and then the `modifiers`.

The search runs in coordinates where the columns of V are uncorrelated and of size 1, so that one step suits all.
"""

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, located
from cohortq.models.design import Design

_COLLINEAR = 1e-7


class Blip:
    def __init__(self, design: Design | None, cohort: Cohort, rows: Ints) -> None:
        self.terms = [""] if design is None else ["", *design.terms[1:]]
        self.v = np.ones((1, len(rows)))  # (terms, rows), in the coordinates of the search
        self.as_written = np.ones((1, 1))  # gives the formula's psi from those
        if design is None:
            return
        with located("modifiers"):
            written = design.matrix(cohort, rows, as_written=True)
        orthogonal, triangle = np.linalg.qr(written.T / np.sqrt(len(rows)))
        lengths = triangle.diagonal()
        if (aliased := np.abs(lengths) <= _COLLINEAR * np.abs(triangle).max(axis=0)).any():
            term = design.terms[int(aliased.argmax())]
            raise EstimationError(
                f"modifiers: '{term}' is constant, or determined by earlier terms. Remove it."
            )
        self.v = np.ascontiguousarray((orthogonal * np.sign(lengths)).T * np.sqrt(len(rows)))
        self.as_written = np.linalg.inv(triangle * np.sign(lengths)[:, np.newaxis])

    @property
    def is_modified(self) -> bool:
        return len(self.terms) > 1

    def without_modification(self, psi: float) -> Floats:
        """The point at which the effect is `psi` for everybody."""
        return np.append(psi, np.zeros(len(self.terms) - 1))
