"""Follow-up cut on every scale. It is cut a block of rows at a time, so the pieces need never all be in memory."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cohortq.analysis.row_parts import RowParts
from cohortq.analysis.sample import Sample
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.periods import TIME
from cohortq.errors import InputError, located, shown
from cohortq.kernels.pieces import cut_intervals
from cohortq.language.evaluate import evaluate
from cohortq.methods.rates.reference import ReferenceRates
from cohortq.methods.rates.scales import ROUNDING, Scale, band_of

PIECES_A_BLOCK = 250_000
_CHECKS = 13  # times within a row, at which a scale that is not straight must keep to one direction


class Pieces(NamedTuple):
    row: Ints  # a position in the sample
    event: Flags
    time: Floats
    expected: Floats | None  # events
    band: dict[str, Ints]  # on each scale, among its `bands`


class PersonTime:
    def __init__(
        self,
        scales: Sequence[Scale],
        parts: RowParts,
        reference: ReferenceRates | None,
        cohort: Cohort,
        sample: Sample,
    ) -> None:
        self._scales = scales
        self._parts = parts
        self._reference = reference
        self._cohort = cohort
        self.rows = sample.rows
        self.event = sample.event == 1
        self._entry, self._exit = (times[self.rows] for times in cohort.exact_intervals)
        with located("scales"):
            self._values = parts.values(cohort, self.rows)
        with located("expected"):
            self._levels = {} if reference is None else reference.levels_of_rows(cohort, self.rows)
        self._ends = {scale.name: self._checked_ends(scale) for scale in scales}
        of_rows = sum(
            (scale.crossed(*self._ends[scale.name])[1] for scale in scales), np.ones(len(self.rows), np.int64)
        )
        self.size = int(of_rows.sum())  # the pieces, or a few more
        self._bounds = np.unique(
            [0, *np.searchsorted(of_rows.cumsum(), range(0, self.size, PIECES_A_BLOCK)), len(of_rows)]
        )

    def describe(self, position: int) -> str:
        return self._cohort.describe(int(self.rows[position]))

    def _value_at(self, scale: Scale, positions: Ints, time: Floats) -> Floats:
        return evaluate(
            scale.tree, self._parts.on_pieces(self._values, positions, {TIME: time}, self.describe)
        )

    def _checked_ends(self, scale: Scale) -> tuple[Floats, Floats]:
        """The scale at each row's entry and exit."""
        every = np.arange(len(self.rows))
        at_entry = self._value_at(scale, every, self._entry)
        at_exit = self._value_at(scale, every, self._exit)
        with located(f"scales.{scale.name}"):
            self._refuse(
                ~np.isfinite(at_entry + at_exit), "this has no finite value", "Correct the expression."
            )
            before = at_entry
            for share in () if scale.is_straight else np.linspace(0, 1, _CHECKS + 1)[1:]:
                now = self._value_at(scale, every, self._entry + share * (self._exit - self._entry))
                turns = ~(
                    (np.minimum(before, at_exit) - ROUNDING <= now)
                    & (now <= np.maximum(before, at_exit) + ROUNDING)
                )
                self._refuse(
                    turns, "this both rises and falls", "A scale must keep to one direction within a row."
                )
                before = now
            self._require_within_breaks(scale, np.minimum(at_entry, at_exit), np.maximum(at_entry, at_exit))
        return at_entry, at_exit

    def _require_within_breaks(self, scale: Scale, least: Floats, most: Floats) -> None:
        reference = self._reference if self._reference and scale.name in self._reference.breaks else None
        firsts = {"its first break": scale.bands[0]}
        if reference is not None:
            firsts = {"the table's first row": reference.breaks[scale.name][0], **firsts}
        for what, first in firsts.items():
            fault = f"this is as low as {least.min():.6g}, before {what} at {shown(first)},"
            self._refuse(least < first - ROUNDING, fault, "Add a lower break, or begin follow-up later.")
        if reference is not None and not reference.carries_last(scale.name):
            end = reference.end_of(scale.name)
            fault = f"this is as high as {most.max():.6g}, past the table's end at {shown(end)},"
            mend = f'Add rates, or end follow-up sooner. If its last band is open, set beyond = ["{scale.name}"].'
            self._refuse(most > end + ROUNDING, fault, mend)

    def _refuse(self, bad: Flags, fault: str, mend: str) -> None:
        self._cohort.refuse(self.rows[bad], fault, mend)

    def pace(self, name: str) -> float:
        """How fast a scale rises with `t`, over all the person-time."""
        at_entry, at_exit = self._ends[name]
        return float((at_exit - at_entry).sum() / (self._exit - self._entry).sum())

    def share_between(self, name: str, low: float, high: float) -> float:
        """Of the person-time, as if the scale ran evenly within each row."""
        least, most = np.sort(self._ends[name], axis=0)
        with np.errstate(invalid="ignore"):
            of_row = (most.clip(low, high) - least.clip(low, high)) / (most - least)
        of_row = np.where(most > least, of_row, (low <= least) & (least < high))
        return float(np.average(of_row, weights=self._exit - self._entry))

    def starts_whole(self, name: str) -> bool:
        """Whether a scale is a whole number as each row begins."""
        at_entry = self._ends[name][0]
        return bool(np.abs(at_entry - np.rint(at_entry)).max() < ROUNDING)

    def changes(self, name: str) -> bool:
        """Whether a scale ever differs within a person."""
        at_entry, at_exit = self._ends[name]
        same_person = np.diff(self._cohort.person[self.rows]) == 0
        return bool((at_exit != at_entry).any() or np.diff(at_entry)[same_person].any())

    def changes_band(self, scale: Scale) -> Flags:
        """Whether each row has person-time in more than one band."""
        at_entry, at_exit = self._ends[scale.name]
        lowest = band_of(np.minimum(at_entry, at_exit), scale.bands)
        return band_of(np.maximum(at_entry, at_exit) - 2 * ROUNDING, scale.bands) > lowest

    def blocks(self) -> Iterator[Pieces]:
        if not (self._exit > self._entry).any():
            raise InputError("there is no person-time: every exit is at its entry. Check `exit` in [data].")
        return (self._cut(np.arange(low, high)) for low, high in pairwise(self._bounds))

    def _cut(self, positions: Ints) -> Pieces:
        entry = self._entry[positions]
        exit = self._exit[positions]
        owners = [np.empty(0, np.int64)]
        times = [np.empty(0)]
        for scale in self._scales:
            at_entry, at_exit = (values[positions] for values in self._ends[scale.name])
            owner, time = scale.crossings(
                positions, entry, exit, at_entry, at_exit, partial(self._value_at, scale)
            )
            owners.append(owner)
            times.append(time)
        interval, start, end = cut_intervals(entry, exit, np.concatenate(owners), np.concatenate(times))
        row = positions[interval]
        at_middle = {scale.name: self._value_at(scale, row, (start + end) / 2) for scale in self._scales}
        length = end - start
        expected = (
            None
            if self._reference is None
            else length * self._reference.of_pieces(at_middle, self._levels, row)
        )
        is_last = np.diff(interval, append=-1) != 0
        bands = {scale.name: band_of(at_middle[scale.name], scale.bands) for scale in self._scales}
        return Pieces(row, self.event[row] & is_last, length, expected, bands)
