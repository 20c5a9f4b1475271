"""From the probabilities that weight models give each row to the weights."""

from abc import ABC, abstractmethod

import numpy as np

from cohortq.analysis.weights.entries import WeightEntry
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError
from cohortq.kernels.history import after_first, multiply_along

NO_CHANCE = 1e-8


class WeightProduct(ABC):
    """The weights of one sample of rows, from their densities. Results are given for each of those rows."""

    def __init__(self, entries: list[WeightEntry], cohort: Cohort, rows: Ints, staying: Flags) -> None:
        self._entries = entries
        self._rows = rows
        self._staying = staying
        self._person = cohort.take(cohort.person, rows)
        self._count = cohort.count(rows)
        self._given: Floats | None = None  # weights that were computed elsewhere
        self._unexposed: dict[
            WeightEntry, Flags
        ] = {}  # for the effect in the exposed: the rows that are reweighted

    @abstractmethod
    def _density(self, entry: WeightEntry, key: str, counts: Floats | None) -> Floats:
        """Of the value that each row has, under the entry's `model` or `numerator`."""

    def _parts(self) -> list[slice]:
        """The rows of each data set."""
        return [slice(None)]

    def compute(self, counts: Floats | None, truncate: list[float] | None) -> tuple[Floats, Floats]:
        """The weights, in the full data or in a resample of people, and the unstabilised censoring weights.

        The second restore the whole cohort. A numerator with covariates in it would undo that.
        """
        count = None if counts is None else counts[self._person]
        total = self._before_any_model()
        censoring = self._before_any_model()
        with np.errstate(all="ignore"):
            for entry in self._entries:
                inverse = 1 / self._density(entry, "model", counts)
                total *= self._along(entry, self._stabilised(entry, inverse, counts), count)
                if entry.censoring:
                    censoring *= self._along(entry, inverse, count)
                elif entry in self._unexposed:  # the natural course is then that of the exposed
                    censoring[self._unexposed[entry] | after_first(self._unexposed[entry], self._person)] = (
                        0.0
                    )
        if self._given is not None or any(entry.censoring for entry in self._entries):
            censoring = self._finished(censoring, count, truncate)
        return self._finished(total, count, truncate), censoring

    def _before_any_model(self) -> Floats:
        """A new array."""
        return self._staying.astype(float) if self._given is None else self._staying * self._given

    def _stabilised(self, entry: WeightEntry, inverse: Floats, counts: Floats | None) -> Floats:
        """A new array: 1 / the model's density, times any numerator's."""
        if entry in self._unexposed:
            return np.where(self._unexposed[entry], inverse - 1, 1.0)  # p / (1 - p)
        if "numerator" not in entry.designs:
            return inverse.copy()
        return inverse * self._density(entry, "numerator", counts)

    def _along(self, entry: WeightEntry, factors: Floats, count: Floats | None) -> Floats:
        """The running product of an entry's factors, which are overwritten."""
        # A fit says nothing of people who were not drawn, and the censored have no weight to give.
        factors[~self._staying if count is None else ~self._staying | (count == 0)] = 1.0
        multiply_along(factors, self._person)
        return self._truncated(factors, count, entry.options.truncate)

    def _finished(self, weights: Floats, count: Floats | None, truncate: list[float] | None) -> Floats:
        if not np.isfinite(weights).all():
            raise EstimationError("a weight is infinite. Simplify the weight models, or stabilise them.")
        return self._truncated(weights, count, truncate)

    def _truncated(self, weights: Floats, count: Floats | None, quantiles: list[float] | None) -> Floats:
        """Clipped at quantiles of the rows that have any weight. The others keep none."""
        if quantiles is None:
            return weights
        weighted = self._staying & (weights != 0)
        copies = ((self._count if count is None else count) * weighted).astype(np.int64)
        for part in self._parts():
            if not len(kept := np.repeat(weights[part], copies[part])):
                raise EstimationError("everybody is censored.")
            weights[part] = np.clip(weights[part], *np.quantile(kept, quantiles))
        return weights * weighted
