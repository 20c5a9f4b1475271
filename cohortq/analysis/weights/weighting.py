"""The weights of an analysis, with their diagnostics."""

from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Estimates, Explanation
from cohortq.analysis.sample import Sampler
from cohortq.analysis.streams import Stream
from cohortq.analysis.weights.diagnostics import (
    dominance_warnings,
    nonpositivity_warnings,
    weight_diagnostics,
)
from cohortq.analysis.weights.entries import WeightEntry, given_weights
from cohortq.analysis.weights.fitting import Distribution, Intervention, Weights
from cohortq.analysis.weights.pooled import PooledWeights
from cohortq.common.arrays import Floats, Ints, subset
from cohortq.data.cohort import Cohort
from cohortq.data.pooled import PooledCohorts
from cohortq.results.vocabulary import Key


class _Shared:
    """Weights that several analyses of one data set have in common, with the last that were computed."""

    def __init__(self, sampler: Sampler, cohort: Cohort) -> None:
        sample = sampler.sample(cohort)
        self.truncate = sampler.options.truncate
        fitted = [sample.fitted(k) for k in range(len(sampler.entries))]
        given = None
        if sampler.given:
            given = np.ones(len(sample.followed))
            given[sample.used] = given_weights(sampler.given, cohort, sample.rows)
        self.weights = Weights(sampler.entries, cohort, sample.followed, fitted, sample.staying, given)
        self._used = sample.used
        self._period = None if cohort.layout.time is None else cohort[cohort.layout.time][sample.rows]
        self._count = cohort.count(sample.rows)
        self._last: tuple[Floats | None, tuple[Floats, Floats]] | None = None

    def followed(self, counts: Floats | None) -> tuple[Floats, Floats]:
        if self._last is None or self._last[0] is not counts:
            self._last = counts, self.weights.compute(counts, self.truncate)
        return self._last[1]

    def used(self, counts: Floats | None) -> tuple[Floats, Floats]:
        total, censoring = self.followed(counts)
        return subset(total, self._used), subset(censoring, self._used)

    @cached_property
    def full(self) -> tuple[Floats, Floats]:
        return self.used(None)

    @cached_property
    def diagnostics(self) -> dict[Key, float]:
        bounds = np.array([0, len(self._count)])
        nonpositive = self.weights.nonpositive()
        keys, values = weight_diagnostics(self.full[0], self._count, self._period, bounds, nonpositive)
        return dict(zip(keys, values[0].tolist(), strict=True))


class Weighting:
    """The weights of a sample's outcome rows: all 1 where the analysis has none.

    The study's sampling weights enter their models, and are not part of them: a method multiplies by those itself.
    """

    def __init__(self, sampler: Sampler, cohort: Cohort) -> None:
        self.sample = sampler.sample(cohort)
        self._cohort = cohort  # the weights do not keep it alive
        self._truncates = sampler.options.truncate or any(e.options.truncate for e in sampler.entries)
        key = (sampler.key, sampler.weights_key)
        self._shared = (
            cohort.shared(key, lambda: _Shared(sampler, cohort)) if sampler.options.weights else None
        )

    @property
    def full(self) -> tuple[Floats, Floats]:
        return self.compute(None) if self._shared is None else self._shared.full

    def compute(self, counts: Floats | None) -> tuple[Floats, Floats]:
        """The weights, and the unstabilised censoring weights. Do not write to them."""
        return (np.ones(len(self.sample.used)),) * 2 if self._shared is None else self._shared.used(counts)

    def under(self, intervention: Intervention, counts: Floats | None) -> Floats:
        assert self._shared is not None
        return subset(
            self._shared.weights.under(intervention, counts, self._shared.truncate), self.sample.used
        )

    def distribution(self, entry: WeightEntry) -> Distribution:
        """What the entry's model says of its column in the full data, on every row followed."""
        assert self._shared is not None
        return self._shared.weights.distribution(entry, None)

    def along(self, counts: Floats | None) -> Floats:
        """The unstabilised censoring weights of every row followed."""
        return (
            np.ones(len(self.sample.followed)) if self._shared is None else self._shared.followed(counts)[1]
        )

    def with_diagnostics(self, estimates: Estimates, stream: Stream) -> Estimates:
        """Balance is for a real cohort: nobody reads it for each replicate of a simulation."""
        if self._shared is None:
            return estimates
        final = self._shared.followed(None)[0]
        balance = self._shared.weights.balance(final) if stream.replicate == 0 else {}
        return estimates.adding(self._shared.diagnostics | balance)

    def explain(self, weighted: Ints | None = None) -> Explanation:
        """`weighted` are the positions whose product of all entries an estimate rests on, if not all."""
        notes = list(self.sample.notes)
        if self._shared is None:
            return Explanation(notes, [])
        weights = self._shared.weights
        notes += nonpositivity_warnings(weights.nonpositive())
        weighted = np.arange(len(self.sample.rows)) if weighted is None else weighted
        if len(weighted):
            notes += dominance_warnings(
                self.full[0][weighted], self._cohort.count(self.sample.rows)[weighted]
            )
        if len(weighted) and self._truncates:
            notes += weights.undone_by_truncation(self._shared.followed(None)[0])
        of_models, table = weights.explain()
        return Explanation(notes + of_models, table)


def fitted_weighting(sampler: Sampler, cohort: Cohort) -> Weighting | None:
    """That which an estimator has made already, if any has."""
    return Weighting(sampler, cohort) if cohort.has_shared((sampler.key, sampler.weights_key)) else None


def weights_of_each(sampler: Sampler, pool: PooledCohorts) -> tuple[Floats, list[Key], Floats]:
    """The weights of a pool's outcome rows, and their diagnostics."""
    sample = sampler.sample(pool)
    if not sampler.entries:
        return np.ones(len(sample.rows)), [], np.empty((pool.sets, 0))

    def compute() -> tuple[Floats, list[Key], Floats]:
        fitted = [sample.fitted(k) for k in range(len(sampler.entries))]
        rows = sample.rows
        weights = PooledWeights(sampler.entries, pool, sample.followed, fitted, sample.staying)
        weight = subset(weights.compute(None, sampler.options.truncate)[0], sample.used)
        time = None if pool.layout.time is None else pool[pool.layout.time][rows]
        return weight, *weight_diagnostics(
            weight, pool.count(rows), time, pool.bounds(rows), weights.nonpositive()
        )

    return pool.shared((sampler.key, sampler.weights_key), compute)
