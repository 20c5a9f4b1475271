"""One regression of the g-formula in one cohort."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from cohortq.analysis.coefficients import coefficient_table
from cohortq.analysis.contract import Context
from cohortq.common.arrays import Floats, Ints
from cohortq.errors import EstimationError
from cohortq.kernels.matrix import group_starts
from cohortq.models.design import Design
from cohortq.models.regression import Fit, Regression
from cohortq.results.vocabulary import Coefficient


class Ranges:
    """Each person's least and greatest value, in rising order: the range of a resample is found from these."""

    def __init__(self, person: Ints, values: Floats) -> None:
        starts = group_starts(person)[:-1]
        ends = np.concatenate([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])
        self._ends = np.sort(ends)
        self._owners = np.tile(person[starts], 2)[ends.argsort()]

    def of(self, counts: Floats | None) -> tuple[float, float] | None:
        """The least and the greatest value. None if nobody was drawn who has any."""
        if counts is None:
            return self._ends[0], self._ends[-1]
        drawn = (k for k, owner in enumerate(self._owners) if counts[owner])
        if (first := next(drawn, None)) is None:
            return None
        from_the_end = next(k for k, owner in enumerate(self._owners[::-1], 1) if counts[owner])
        return self._ends[first], self._ends[-from_the_end]


class LocalFit:
    """Analyses of a study that have it in common share it, and its fits."""

    def __init__(self, regression: Regression, ranges: Ranges, design: Design, terms: list[str]) -> None:
        self.regression = regression
        self._ranges = ranges
        self._design = design
        self._terms = terms
        self._last: tuple[Floats | None, Floats | None] | None = None

    @cached_property
    def full(self) -> Fit:
        return self.regression.fit(np.ones(self.regression.size))

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """Without the model's name."""
        ones = np.ones(self.regression.size)
        table = coefficient_table("", self._terms, self.regression, self.full, ones, design=self._design)
        sigma = Coefficient("", "sigma", self.full.sigma, None)
        return [*table, sigma] if self.regression.family == "normal" else table

    def finish_with_rows(self, context: Context) -> None:
        """Do now all that the study will want of a large matrix, so that one is in memory at a time."""
        with suppress(EstimationError):  # whatever asks for the fit meets this again, and reports it
            full = self.full
            if not context.simulated:
                _ = self.coefficients
            if context.resampled:
                self.regression.set_rows_aside(full)

    def aic(self) -> float:
        free = np.count_nonzero(~self.full.maximum.aliased) + (self.regression.family == "normal")
        return 2 * (int(free) - self.regression.log_likelihood(self.full, np.ones(self.regression.size)))

    def parameters(self, counts: Floats | None) -> Floats | None:
        """What `drawing.Model` reads: coefficients, sigma, the range of the values, and a test for aliasing."""
        if self._last is None or self._last[0] is not counts:
            self._last = counts, self._parameters(counts)
        return self._last[1]

    def _parameters(self, counts: Floats | None) -> Floats | None:
        if (ends := self._ranges.of(counts)) is None:
            return None
        fit = self.full if counts is None else self.regression.refit(counts, self.full)
        beta = self.regression.uncentred(fit.beta)
        return np.concatenate([beta, [fit.sigma, *ends], self.regression.alias_test(fit)])
