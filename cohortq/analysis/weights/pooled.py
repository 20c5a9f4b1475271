"""Inverse probability weights on a pool of data sets, each with its own fits."""

from itertools import pairwise

import numpy as np

from cohortq.analysis.weights.entries import WeightEntry
from cohortq.analysis.weights.product import NO_CHANCE, WeightProduct
from cohortq.common.arrays import Flags, Floats, Ints, subset
from cohortq.data.pooled import PooledCohorts
from cohortq.data.strata import crossed, stratify
from cohortq.errors import EstimationError
from cohortq.kernels.glm import LOGISTIC, NORMAL
from cohortq.kernels.groups import in_group_order
from cohortq.kernels.pooled import densities


def can_pool(entry: WeightEntry) -> bool:
    return (entry.family != "multinomial" or len(entry.levels) == 2) and not entry.is_for_the_exposed


class PooledWeights(WeightProduct):
    """Raises EstimationError where any one of the data sets needs more than a plain fit."""

    def __init__(
        self, entries: list[WeightEntry], pool: PooledCohorts, rows: Ints, fitted: list[Ints], staying: Flags
    ) -> None:
        super().__init__(entries, pool, rows, staying)
        self._bounds = pool.bounds(rows)
        self._densities = dict[tuple[WeightEntry, str], Floats]()
        self._nonpositive: dict[str, Floats] = {}  # (2, data sets): the rows that lack a level, and all rows
        for entry, positions in zip(entries, fitted, strict=True):
            self._fit(entry, pool, positions)

    def _fit(self, entry: WeightEntry, pool: PooledCohorts, positions: Ints) -> None:
        rows = subset(self._rows, positions)
        bounds = whole = pool.bounds(rows)
        if not np.diff(bounds).all():
            raise EstimationError("no rows are left to fit a model on.")
        if entry.options.by:
            order, bounds = in_group_order(
                crossed(pool.data_set(rows), stratify(pool, entry.options.by, rows))
            )
            positions = positions[order]
            rows = rows[order]
        y = entry.values(pool, rows)
        count = pool.count(rows)
        if entry.family == "multinomial":
            if not ((y == entry.levels[0]) | (y == entry.levels[1])).all():
                raise EstimationError("the exposure has a further level.")
            y = (y == entry.levels[1]).astype(float)
        family = NORMAL if entry.family == "normal" else LOGISTIC
        for key, design in entry.designs.items():
            fitted_density = densities(family, design.matrix(pool, rows), y, count, bounds, design.intercept)
            if np.isnan(fitted_density).any():
                raise EstimationError("a weight model has no plain fit.")
            self._densities[entry, key] = fitted_density
            if rows is not self._rows:
                self._densities[entry, key] = np.ones(len(self._rows))
                self._densities[entry, key][positions] = fitted_density
            if key == "model" and entry.family == "multinomial":
                one_sided = np.add.reduceat(y, bounds[:-1]) % np.diff(bounds) == 0
                lacking = (np.minimum(fitted_density, 1 - fitted_density) < NO_CHANCE) | one_sided.repeat(
                    np.diff(bounds)
                )
                tally = self._nonpositive.setdefault(entry.column, np.zeros((2, pool.sets)))
                tally += np.add.reduceat(count * lacking, whole[:-1]), np.add.reduceat(count, whole[:-1])

    def _density(self, entry: WeightEntry, key: str, counts: Floats | None) -> Floats:
        return self._densities[entry, key]

    def _parts(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self._bounds.tolist())]

    def nonpositive(self) -> dict[str, Floats]:
        return {name: lacking / rows for name, (lacking, rows) in self._nonpositive.items()}
