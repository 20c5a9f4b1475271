"""Gathering the estimates of many replicates into one batch."""

import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.speedups import PooledEstimates
from cohortq.common.arrays import Floats, Ints
from cohortq.errors import EstimationError, InputError
from cohortq.results.batch import Batch, Row
from cohortq.results.intervals import wald
from cohortq.results.vocabulary import Failure, Key, quantity

Trace = Callable[[str], None] | None  # is given the traceback of each failure
_NO_VALUE = "some quantities have no finite value, as when a ratio's reference is 0."


@dataclass
class _Run:
    """Successive replicates of one analysis that gave the same keys."""

    keys: tuple[Key, ...]
    replicates: list[int]
    estimates: list[Estimates]

    def block(self) -> PooledEstimates:
        none = np.full(len(self.keys), np.nan)
        estimate = np.array([replicate.estimate for replicate in self.estimates])
        se = np.array([none if replicate.se is None else replicate.se for replicate in self.estimates])
        return PooledEstimates(np.array(self.replicates), self.keys, estimate, se)


class Collector:
    def __init__(
        self, scenario: str, first: int, count: int, level: float | None, trace: Trace = None
    ) -> None:
        """`level` is that of the methods' own intervals, or None for resamples, which have none."""
        self._scenario = scenario
        self._first = first
        self._count = count
        self._level = level
        self._trace = trace
        self._runs: dict[str, list[_Run]] = {}
        self._blocks: dict[str, list[PooledEstimates]] = {}  # with replicates for `sets`
        self._failures: list[Failure] = []

    def keep_in_order(self, analyses: Iterable[str]) -> None:
        """In whatever order they are then run."""
        self._runs = {name: [] for name in analyses}

    def fail(self, replicate: int, analysis: str, reason: str) -> None:
        self._failures.append(Failure(replicate, analysis, reason))

    def attempt(self, replicate: int, analysis: str, estimate: Callable[[], Estimates]) -> bool:
        """Record an estimate, or why these data give none. Any other error is a fault, and is raised."""
        self._runs.setdefault(analysis, [])
        try:
            estimates = estimate()
        except (EstimationError, InputError) as error:
            self.fail(replicate, analysis, str(error))
            if self._trace is not None:
                self._trace(traceback.format_exc())
            return False
        self.add(replicate, analysis, estimates)
        return True

    def add(self, replicate: int, analysis: str, estimates: Estimates) -> None:
        runs = self._runs.setdefault(analysis, [])
        if estimates.failure:
            self.fail(replicate, analysis, estimates.failure)
        if not runs or runs[-1].keys != estimates.keys:
            runs.append(_Run(estimates.keys, [], []))
        runs[-1].replicates.append(replicate)
        runs[-1].estimates.append(estimates)

    def add_blocks(self, first: int, analysis: str, blocks: list[PooledEstimates]) -> None:
        """Of a pool whose data sets are replicates `first`, `first` + 1, ..."""
        self._runs.setdefault(analysis, [])
        self._blocks.setdefault(analysis, []).extend(
            block._replace(sets=block.sets + first) for block in blocks
        )

    def batch(self) -> Batch:
        parts: list[tuple[str, PooledEstimates, Floats]] = []
        for analysis, runs in self._runs.items():
            of_analysis = [(block, list[Estimates]()) for block in self._blocks.get(analysis, [])]
            of_analysis += [(run.block(), run.estimates) for run in runs]
            of_analysis.sort(key=lambda pair: pair[0].sets[0])
            parts += [
                (analysis, block, self._values(analysis, block, estimates))
                for block, estimates in of_analysis
            ]
        rows: list[Row] = list(dict.fromkeys((name, key) for name, block, _ in parts for key in block.keys))
        column = {row: k for k, row in enumerate(rows)}
        values = np.full((self._count, len(rows), 1 if self._level is None else 4), np.nan)
        for analysis, block, estimates in parts:
            places: Ints = np.array([column[analysis, key] for key in block.keys], dtype=np.int64)
            values[block.sets[:, np.newaxis] - self._first, places] = estimates
        return Batch(self._scenario, self._first, rows, values, sorted(self._failures))

    def _values(self, analysis: str, block: PooledEstimates, estimates: list[Estimates]) -> Floats:
        """`estimates` are those that the block was made of, if any."""
        # An infinite resample sorts to its end of the interval. Any other infinite estimate is none.
        resamples = self._level is None
        unknown = np.isnan(block.estimate) if resamples else ~np.isfinite(block.estimate)
        for k in np.flatnonzero(unknown.any(axis=1)):
            if block.sets[k] and not (estimates and estimates[k].failure):
                self.fail(int(block.sets[k]), analysis, _NO_VALUE)
        layers = [block.estimate]
        if self._level is not None:
            log_scale = np.array([quantity(key.quantity).log_scale for key in block.keys])
            limits = np.array(wald(block.estimate, block.se, log_scale, self._level))
            for row, replicate in enumerate(estimates):
                if replicate.interval is not None:
                    limits[:, row] = np.where(
                        np.isnan(replicate.interval), limits[:, row], replicate.interval
                    )
            layers += [block.se, *limits]
        return np.where(unknown[..., np.newaxis], np.nan, np.stack(layers, axis=-1))
