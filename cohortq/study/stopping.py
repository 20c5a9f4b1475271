"""Stopping at a Monte Carlo error. A scenario runs in rounds whose sizes follow from its results alone."""

import math
from statistics import NormalDist

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.results.batch import Batch, Row
from cohortq.spec.schema import Spec

_FIRST_ROUND = 200  # fewer could stop on a spread that is small by luck


def first_round(spec: Spec) -> int:
    return spec.replicates if spec.stop is None else min(spec.replicates, _FIRST_ROUND)


def is_target(spec: Spec, row: Row) -> bool:
    assert spec.stop is not None
    keys = {"analysis": row[0], **row[1]._asdict()}
    return all(
        keys[name] == value
        for name, value in spec.stop.model_dump(exclude={"mcse"}, exclude_none=True).items()
    )


def worst_error(spec: Spec, draws: dict[Row, Floats]) -> float | None:
    """Of a simulation's mean, or of the ends of a bootstrap interval. None if no row is a target."""
    errors = [
        x.std(ddof=1) / math.sqrt(len(x)) for row, x in draws.items() if is_target(spec, row) and len(x) > 1
    ]
    if not errors or spec.simulation is not None:
        return max(errors, default=None)
    tail = (1 - spec.bootstrap.level) / 2
    z = -NormalDist().inv_cdf(tail)
    percentile = spec.bootstrap.interval == "percentile"
    return max(errors) * (
        math.sqrt(tail * (1 - tail)) / NormalDist().pdf(z) if percentile else z / math.sqrt(2)
    )


def next_round(spec: Spec, batches: list[Batch]) -> tuple[int, str | None]:
    """How many replicates the scenario should have in all, and what a reader must be told if it has them."""
    done = sum(len(batch.values) for batch in batches)
    if spec.stop is None:
        return done, None
    parts: dict[Row, list[Floats]] = {}
    for batch in batches:
        for k, row in enumerate(batch.rows):
            parts.setdefault(row, []).append(batch.values[:, k, 0])
    joined = {row: np.concatenate(pieces) for row, pieces in parts.items()}
    error = worst_error(spec, {row: x[np.isfinite(x)] for row, x in joined.items()})
    if error is None:
        return done, f"no row matches [stop], so it ended after {done:,} replicates."
    if error <= spec.stop.mcse:
        return done, None
    needed = math.ceil(done * min(max(1.05 * (error / spec.stop.mcse) ** 2, 1.1), 8) / 50) * 50
    return min(
        needed, spec.replicates
    ), f"the Monte Carlo error is still {error:.3g} at the most replicates allowed."
