"""Gathering the estimates of many replicates into one batch."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cohortq.arrays import Ints
from cohortq.batch import Batch, Row
from cohortq.errors import EstimationError, InputError
from cohortq.intervals import wald
from cohortq.methods.base import Estimates
from cohortq.results import Failure, Key, quantity

Trace = Callable[[str], None] | None  # is given the traceback of each failure
_NO_VALUE = "some quantities have no finite value, as when a ratio's reference is 0."


@dataclass
class _Run:
    """Successive replicates of one analysis that gave the same keys."""

    keys: tuple[Key, ...]
    replicates: list[int]
    estimates: list[Estimates]


class Collector:
    def __init__(
        self, scenario: str, first: int, count: int, level: float | None, trace: Trace = None
    ) -> None:
        """`level` is that of the methods' own intervals, or None to keep the estimates alone."""
        self._scenario, self._first, self._count, self._level = scenario, first, count, level
        self._trace = trace
        self._runs: dict[str, list[_Run]] = {}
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

    def batch(self) -> Batch:
        runs = [(analysis, run) for analysis, own in self._runs.items() for run in own]
        rows: list[Row] = list(dict.fromkeys((analysis, key) for analysis, run in runs for key in run.keys))
        column = {row: k for k, row in enumerate(rows)}
        values = np.full((self._count, len(rows), 1 if self._level is None else 4), np.nan)
        for analysis, run in runs:
            places: Ints = np.array([column[analysis, key] for key in run.keys], dtype=np.int64)
            values[np.array(run.replicates)[:, np.newaxis] - self._first, places] = self._values(
                analysis, run
            )
        return Batch(self._scenario, self._first, rows, values, sorted(self._failures))

    def _values(self, analysis: str, run: _Run) -> np.ndarray:
        estimate = np.array([found.estimate for found in run.estimates])
        unknown = ~np.isfinite(estimate)
        for k in np.flatnonzero(unknown.any(axis=1)):
            if run.replicates[k] and not run.estimates[k].failure:
                self.fail(run.replicates[k], analysis, _NO_VALUE)
        layers = [estimate]
        if self._level is not None:
            none = np.full(len(run.keys), np.nan)
            se = np.array([none if found.se is None else found.se for found in run.estimates])
            ratio = np.array([quantity(key.quantity).ratio for key in run.keys])
            limits = np.array(wald(estimate, se, ratio, self._level))
            for row, found in enumerate(run.estimates):
                if found.interval is not None:
                    limits[:, row] = np.where(np.isnan(found.interval), limits[:, row], found.interval)
            layers += [se, *limits]
        return np.where(unknown[..., np.newaxis], np.nan, np.stack(layers, axis=-1))
