"""The weights of an analysis, with their diagnostics."""

from functools import cached_property

import numpy as np

from cohortq.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.methods.base import Estimates, Explanation
from cohortq.methods.sample import Sampler
from cohortq.models.diagnostics import weight_diagnostics, weight_warnings
from cohortq.models.weights import Weights


class Weighting:
    """The weights of a sample's outcome rows: all 1 where the analysis has none."""

    def __init__(self, sampler: Sampler, cohort: Cohort) -> None:
        self.sample = sample = sampler.sample(cohort)
        self._notes = [*sampler.notes, *sample.notes]
        self._truncate, self._weights = sampler.options.truncate, None
        self._period = None if cohort.layout.time is None else cohort[cohort.layout.time][sample.rows]
        if sampler.entries:
            fitted = [sample.fitted(k) for k in range(len(sampler.entries))]
            self._weights = Weights(sampler.entries, cohort, sample.followed, fitted, sample.staying)

    @cached_property
    def full(self) -> tuple[Floats, Floats]:
        return self.compute(None)

    def compute(self, counts: Floats | None) -> tuple[Floats, Floats]:
        """The weights, and the unstabilised censoring weights."""
        if self._weights is None:
            return (np.ones(len(self.sample.used)),) * 2
        total, censoring = self._weights.compute(counts, self._truncate)
        return total[self.sample.used], censoring[self.sample.used]

    def along(self, counts: Floats | None) -> Floats:
        """The unstabilised censoring weights of every row followed."""
        return (
            np.ones(len(self.sample.followed))
            if self._weights is None
            else self._weights.compute(counts, None)[1]
        )

    def with_diagnostics(self, estimates: Estimates) -> Estimates:
        if self._weights is None:
            return estimates
        return estimates.adding(weight_diagnostics(self.full[0], self._period, self._weights.nonpositive()))

    def explain(self) -> Explanation:
        if self._weights is None:
            return Explanation(list(self._notes), [])
        notes, table = self._weights.explain()
        warnings = weight_warnings(self.full[0], self._weights.nonpositive())
        return Explanation([*self._notes, *warnings, *notes], table)
