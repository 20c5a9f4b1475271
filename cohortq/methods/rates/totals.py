"""Person-time, events and expected events, in all and in each group of `by`, with the SMR or the rate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, located, shown
from cohortq.language.tree import Name
from cohortq.methods.rates.person_time import PersonTime, Pieces
from cohortq.methods.rates.scales import Scale
from cohortq.methods.rates.tabulation import Blocks
from cohortq.results.intervals import wald
from cohortq.results.vocabulary import Key

ALL = "all"
_MOST_GROUPS = 10_000


class _Sums(NamedTuple):
    """Over each run of one row's pieces that are in one group."""

    row: Ints
    group: Ints
    sums: Floats  # (2 or 3, runs): events, person-time, and any expected events


class Totals:
    def __init__(
        self,
        person_time: PersonTime,
        by: Sequence[str],
        scales: Mapping[str, Scale],
        cohort: Cohort,
        event: str,
    ) -> None:
        self._event = event
        self._by = by
        self._total_weight = cohort.mean_sampling_weight
        self._labels: list[list[str]] = []  # of each level of each of `by`
        self._of_rows: dict[str, Ints] = {}
        for name in by:
            if name in scales:
                self._labels.append([f"{name}={shown(low)}" for low in scales[name].bands])
                continue
            with located("by"):
                values = cohort.known(Name(name), person_time.rows, name, "or set complete_cases = true")
            levels, self._of_rows[name] = np.unique(values, return_inverse=True)
            self._labels.append([f"{name}={cohort.scope.label(name, level)}" for level in levels])
        self._groups = math.prod(map(len, self._labels))
        if self._groups > _MOST_GROUPS:
            raise InputError(
                f"by: this makes {self._groups:,} groups. Make a number one of `scales`, with `cuts`."
            )
        self._blocks = Blocks(lambda: map(self._summed, person_time.blocks()))
        unweighted = self._by_group(np.ones(len(person_time.rows)))
        self._present = np.flatnonzero(unweighted[:2].any(axis=0))  # among all, and then the groups
        self.has_expected = len(unweighted) == 3
        self.overall = unweighted[:, 0]

    def _summed(self, pieces: Pieces) -> _Sums:
        group = np.zeros(len(pieces.row), np.int64)
        for name, labels in zip(self._by, self._labels, strict=True):
            group = group * len(labels) + (
                self._of_rows[name][pieces.row] if name in self._of_rows else pieces.band[name]
            )
        firsts = np.flatnonzero((np.diff(pieces.row, prepend=-1) != 0) | (np.diff(group, prepend=-1) != 0))
        columns = [
            pieces.event.astype(float),
            pieces.time,
            *([] if pieces.expected is None else [pieces.expected]),
        ]
        return _Sums(
            pieces.row[firsts],
            group[firsts],
            np.array([np.add.reduceat(column, firsts) for column in columns]),
        )

    def _by_group(self, weight: Floats) -> Floats:
        """(2 or 3, 1 + groups): the weighted sums of all, and of each group if there is a `by`."""
        of_blocks = [
            [np.bincount(block.group, weight[block.row] * column, self._groups) for column in block.sums]
            for block in self._blocks
        ]
        of_groups = np.sum(of_blocks, axis=0)
        of_all = of_groups.sum(axis=1, keepdims=True)
        return np.hstack([of_all, of_groups]) if self._by else of_all

    @cached_property
    def _terms(self) -> list[str]:
        levels = (
            np.unravel_index(self._present[1:] - 1, [len(labels) for labels in self._labels])
            if self._by
            else ()
        )
        names = [[labels[k] for k in chosen] for labels, chosen in zip(self._labels, levels, strict=True)]
        return [ALL, *map(",".join, zip(*names, strict=True))]

    def _keys(self, quantity: str) -> tuple[Key, ...]:
        return tuple(Key(quantity, "", self._event, term) for term in self._terms)

    @cached_property
    def _ratio_keys(self) -> tuple[Key, ...]:
        return self._keys("smr" if self.has_expected else "incidence_rate")

    def resampled(self, weight: Floats) -> Estimates:
        events, *_, exposure = self._by_group(weight)[:, self._present]
        with np.errstate(divide="ignore", invalid="ignore"):
            return Estimates(self._ratio_keys, events / exposure)

    def estimates(self, weight: Floats, unit: Ints | None, level: float) -> Estimates:
        """With the exact Poisson interval. With each row's independent `unit`, it is the sandwich's."""
        from scipy.special import gammaincinv

        of_groups = self._by_group(weight)
        sums = of_groups[:, self._present]
        events, *_, exposure = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = events / exposure
            if unit is None:
                se = np.sqrt(events) / exposure
                lower = np.where(events > 0, gammaincinv(events, (1 - level) / 2), 0.0) / exposure
                upper = gammaincinv(events + 1, (1 + level) / 2) / exposure
            else:
                residuals = self._squared_residuals(weight, unit, np.nan_to_num(of_groups[0] / of_groups[-1]))
                se = np.sqrt(residuals[self._present]) / exposure
                lower, upper = wald(ratio, se, np.ones(len(se), dtype=bool), level)
        counts = {"person_time": sums[1], "events": events} | (
            {"expected_events": exposure} if self.has_expected else {}
        )
        described = {
            key: total * self._total_weight
            for quantity, totals in counts.items()
            for key, total in zip(self._keys(quantity), totals.tolist(), strict=True)
        }
        se = np.where(events > 0, se, np.nan)
        return Estimates(self._ratio_keys, ratio, se, interval=(lower, upper)).adding(described)

    def _squared_residuals(self, weight: Floats, unit: Ints, ratio: Floats) -> Floats:
        """For all and for each group: the sum over units of (events - ratio * exposure)^2."""
        places, residuals = map(np.concatenate, zip(*self._residuals(weight, unit, ratio), strict=True))
        distinct, place = np.unique(places, return_inverse=True)
        return np.bincount(distinct % len(ratio), np.bincount(place, residuals) ** 2, len(ratio)).astype(
            float
        )

    def _residuals(self, weight: Floats, unit: Ints, ratio: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Each with a number for its unit and its group together."""
        for row, group, sums in self._blocks:
            for position in (np.zeros_like(group), group + 1)[: 1 + bool(self._by)]:
                distinct, place = np.unique(unit[row] * len(ratio) + position, return_inverse=True)
                yield (
                    distinct,
                    np.bincount(place, weight[row] * (sums[0] - ratio[position] * sums[-1])).astype(float),
                )
