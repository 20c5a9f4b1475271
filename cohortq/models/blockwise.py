"""A regression on so many rows that its design matrix is made anew for each pass over them, a block at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.blocks import blocks_of
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError
from cohortq.kernels import glm
from cohortq.kernels.matrix import Matrix, group_starts
from cohortq.kernels.newton import Maximum, maximise_in_python
from cohortq.models.conditioning import rows_to_judge
from cohortq.models.design import Design
from cohortq.models.regression import FAMILY_CODES, Family, Fit, Regression, subtract_means

LEAST_CELLS = 40_000_000  # rows times terms
_PEOPLE_TO_ONE_IN_THE_PILOT = 16


def blockwise_if_large(
    family: Family, design: Design, cohort: Cohort, rows: Ints, y: Callable[[], Floats]
) -> "BlockwiseRegression | None":
    """None also where a matrix in memory serves better: with equal rows to merge, or few rows a person.

    So too where the pilot has an aliased or infinite coefficient, as of a rare level. All the rows must settle that.
    """
    if len(rows) * len(design.terms) < LEAST_CELLS:
        return None
    pilot = _pilot(family, design, cohort, rows, y())
    with suppress(EstimationError):
        if pilot.refits_by_sums and (start := pilot.fit(np.ones(pilot.size))).maximum.ordinary:
            return BlockwiseRegression(pilot, start, design, cohort, rows, y)
    return None


def _pilot(family: Family, design: Design, cohort: Cohort, rows: Ints, y: Floats) -> Regression:
    """The same regression on some of the people, who are spread evenly."""
    person = cohort.take(cohort.person, rows)
    starts = group_starts(person)
    is_chosen = np.zeros(len(starts) - 1, dtype=bool)
    is_chosen[rows_to_judge(len(is_chosen), len(is_chosen) // _PEOPLE_TO_ONE_IN_THE_PILOT + 1)] = True
    chosen = np.flatnonzero(is_chosen.repeat(np.diff(starts)))
    return Regression(
        family,
        design.by_person(cohort, rows[chosen]),
        y[chosen],
        person[chosen],
        intercept=design.intercept,
        sampling=cohort.sampling_weights_if_any(rows[chosen]),
    )


class BlockwiseRegression(Regression):
    """Its columns are centred as the pilot's are, so the pilot's fit is a start that is a few steps from its own."""

    def __init__(
        self,
        pilot: Regression,
        start: Fit,
        design: Design,
        cohort: Cohort,
        rows: Ints,
        y: Callable[[], Floats],
    ) -> None:
        self._describe(
            pilot.family,
            cohort.take(cohort.person, rows),
            design.intercept,
            cohort.sampling_weights_if_any(rows),
        )
        self._design = design
        self._cohort = cohort
        self._cohort_rows = rows
        self.release_rows(lambda: design.by_person(cohort, rows), y)
        self.refits_by_sums = True
        self.means = pilot.means
        self._outlines: dict[int, Matrix] = {}  # of each block: all but its varying columns
        self._start = start
        self.spread = np.zeros(len(self.means))
        for matrix, _ in self.pieces():
            largest = [np.maximum(x.max(axis=1), -x.min(axis=1)) for x in (matrix.fixed, matrix.varying)]
            self.spread[matrix.order] = np.maximum(self.spread[matrix.order], np.concatenate(largest))

    def pieces(self) -> Iterator[tuple[Matrix, slice]]:
        for k, block in enumerate(blocks_of(self._cohort, self._cohort_rows)):
            if k in self._outlines:
                outline = self._outlines[k]
                varying = self._design.some_columns(
                    block.cohort, block.rows, outline.order[len(outline.fixed) :]
                )
                matrix = outline._replace(fixed=outline.fixed.copy(), varying=varying)
            else:
                matrix = self._design.by_person(block.cohort, block.rows)
                self._outlines[k] = matrix._replace(fixed=matrix.fixed.copy(), varying=np.empty((0, 0)))
            subtract_means(matrix, self.means)
            yield matrix, block.positions

    def fit(self, weights: Floats, near: Fit | None = None) -> Fit:
        """A resample that needs more care than `refit` gives takes all its rows at once."""
        if near is not None:
            return super().fit(weights, near)
        counts = weights
        weights = self.merged(counts)
        total = float(weights.sum())
        maximum, beta, log_likelihood = self._climb(weights)
        if not maximum.ordinary:
            return super().fit(counts)
        if self.family != "normal":
            return Fit(beta, maximum, False)
        return Fit(beta, maximum, False, self._sigma(-2 * log_likelihood, total, counts, maximum))

    def _climb(self, weights: Floats) -> tuple[Maximum, Floats, float]:
        """Also gives the log likelihood, which for a normal model is minus half the residual sum of squares."""
        y = self.y
        start = self._start
        p = len(start.beta)
        values = []

        def log_likelihood(beta: Floats, score: Floats, information: Floats, scale: Floats) -> float:
            derivatives = (score, information, scale)
            for derivative in derivatives:
                derivative[:] = 0.0
            value = 0.0
            for matrix, positions in self.pieces():
                of_block = (np.zeros(p), np.zeros((p, p)), np.zeros(p))
                problem = glm.Glm(matrix, y[positions], weights[positions], FAMILY_CODES[self.family])
                value += glm.glm_likelihood(problem, beta, *of_block)
                for derivative, part in zip(derivatives, of_block, strict=True):
                    derivative += part
            values.append(value)
            return value

        beta = start.beta.copy()
        unit = float(weights.mean()) * (start.sigma**2 if self.family == "normal" else 1.0)
        maximum = maximise_in_python(log_likelihood, start.beta, beta, self.spread, unit)
        return maximum, beta, values[-1]
