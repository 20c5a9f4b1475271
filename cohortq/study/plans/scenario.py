"""One scenario of a simulation: a generator, and the data sets that it makes as analyses see them."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache

import numpy as np

from cohortq.analysis.speedups import EstimatesMany, PooledEstimates
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.data.build import as_designed
from cohortq.data.cohort import Cohort
from cohortq.data.derive import build_layout
from cohortq.data.pooled import PooledCohorts, reduced
from cohortq.data.split import before_split
from cohortq.errors import EstimationError, InputError
from cohortq.generators.base import Generator
from cohortq.spec.schema import Spec
from cohortq.spec.words import endings


class Scenario:
    def __init__(self, spec: Spec, generator: Generator, pilot: Stream) -> None:
        self.generator = generator
        columns = self.columns(pilot)
        self._names = list(columns)
        self._layout = build_layout(generator.describe(spec.data), generator.scope(columns))
        self._endings = set(endings(spec.analyses))
        self.pilot = self.cohort(columns)

    def columns(self, stream: Stream) -> dict[str, Floats]:
        return self.generator.generate(stream.generator())

    def cohort(self, columns: dict[str, Floats]) -> Cohort:
        person = columns["id"].astype(np.int64) - 1
        layout = before_split(self._layout)
        generated = Cohort(layout, person, columns.__getitem__, lambda row: f"generated row {row + 1}")
        return as_designed(generated, self._layout, self._endings)

    def estimate_together(
        self, methods: Mapping[str, EstimatesMany], data: Iterable[dict[str, Floats]]
    ) -> dict[str, list[PooledEstimates]]:
        """Each data set is reduced to what the analyses read as it comes, while it is in the processor's cache."""
        names = [name for name in self._names if name in self._layout.scope.used]
        kinds = [reduced(data_set, names) for data_set in data]
        pool = cache(lambda low, high: PooledCohorts(self._layout, names, kinds[low:high]))
        return {name: _estimate_each(method, pool, 0, len(kinds)) for name, method in methods.items()}


def _estimate_each(
    method: EstimatesMany, pool: Callable[[int, int], PooledCohorts], low: int, high: int
) -> list[PooledEstimates]:
    """A pool that raises is halved until the fault stands alone, so no data set's fate depends on others."""
    try:
        return [block._replace(sets=block.sets + low) for block in method.estimate_each(pool(low, high))]
    except (EstimationError, InputError):
        if high - low == 1:
            return []
    middle = (low + high) // 2
    return _estimate_each(method, pool, low, middle) + _estimate_each(method, pool, middle, high)
