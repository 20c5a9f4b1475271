"""Gathering the estimates of many replicates into one batch."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.speedups import Block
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

    def block(self) -> Block:
        none = np.full(len(self.keys), np.nan)
        estimate = np.array([found.estimate for found in self.estimates])
        se = np.array([none if found.se is None else found.se for found in self.estimates])
        return Block(np.array(self.replicates), self.keys, estimate, se)


class Collector:
    def __init__(
        self, scenario: str, first: int, count: int, level: float | None, trace: Trace = None
    ) -> None:
        """`level` is that of the methods' own intervals, or None for resamples, which have none."""
        self._scenario, self._first, self._count, self._level = scenario, first, count, level
        self._trace = trace
        self._runs: dict[str, list[_Run]] = {}
        self._blocks: dict[str, list[Block]] = {}  # with replicates for `sets`
        self._failures: list[Failure] = []

    def fail(self, replicate: int, analysis: str, reason: str) -> None:
        self._failures.append(Failure(replicate, analysis, reason))

    def attempt(self, replicate: int, analysis: str, estimate: Callable[[], Estimates]) -> bool:
        """Record an estimate, or why these data give none. Any other error is a fault, and is raised."""
        self._runs.setdefault(analysis, [])
        try:
            found = estimate()
        except (EstimationError, InputError) as error:
            self.fail(replicate, analysis, str(error))
            if self._trace is not None:
                self._trace(traceback.format_exc())
            return False
        self.add(replicate, analysis, found)
        return True

    def add(self, replicate: int, analysis: str, found: Estimates) -> None:
        runs = self._runs.setdefault(analysis, [])
        if found.failure:
            self.fail(replicate, analysis, found.failure)
        if not runs or runs[-1].keys != found.keys:
            runs.append(_Run(found.keys, [], []))
        runs[-1].replicates.append(replicate)
        runs[-1].estimates.append(found)

    def add_blocks(self, first: int, analysis: str, blocks: list[Block]) -> None:
        """Of a stack whose data sets are replicates `first`, `first` + 1, ..."""
        self._runs.setdefault(analysis, [])
        self._blocks.setdefault(analysis, []).extend(own._replace(sets=own.sets + first) for own in blocks)

    def batch(self) -> Batch:
        parts: list[tuple[str, Block, Floats]] = []
        for analysis, runs in self._runs.items():
            own = [(block, list[Estimates]()) for block in self._blocks.get(analysis, [])]
            own += [(run.block(), run.estimates) for run in runs]
            own.sort(key=lambda pair: pair[0].sets[0])
            parts += [(analysis, block, self._values(analysis, block, found)) for block, found in own]
        rows: list[Row] = list(dict.fromkeys((name, key) for name, block, _ in parts for key in block.keys))
        column = {row: k for k, row in enumerate(rows)}
        values = np.full((self._count, len(rows), 1 if self._level is None else 4), np.nan)
        for analysis, block, found in parts:
            places: Ints = np.array([column[analysis, key] for key in block.keys], dtype=np.int64)
            values[block.sets[:, np.newaxis] - self._first, places] = found
        return Batch(self._scenario, self._first, rows, values, sorted(self._failures))

    def _values(self, analysis: str, block: Block, estimates: list[Estimates]) -> Floats:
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
            for row, found in enumerate(estimates):
                if found.interval is not None:
                    limits[:, row] = np.where(np.isnan(found.interval), limits[:, row], found.interval)
            layers += [block.se, *limits]
        return np.where(unknown[..., np.newaxis], np.nan, np.stack(layers, axis=-1))
