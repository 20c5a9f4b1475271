"""One Kaplan-Meier or Aalen-Johansen curve from its weighted risk sets, with what its robust error needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cohortq.analysis.contrasts import aalen_johansen, share
from cohortq.common.arrays import Flags, Floats


@dataclass
class Curve:
    sums: Floats  # as `kernels.curves.tally_steps` gives them
    start: int  # the first step in which anybody follows the strategy
    widths: Floats | None  # of the steps in continuous time; None for periods
    landmark: int = 0  # the steps before this one add no risk and no time

    def from_step(self, step: int) -> "Curve":
        """The curve of those alive when this step begins."""
        sums = self.sums.copy()
        sums[:step] = 0.0
        return replace(self, sums=sums, start=max(self.start, step), landmark=step)

    @cached_property
    def hazards(self) -> Floats:
        """(causes, steps)"""
        return np.minimum(share(self.sums[:, 3:].T, self.sums[:, 1]), 1.0)

    @cached_property
    def survival(self) -> Floats:
        spared = 1.0 - self.hazards.sum(axis=0)
        spared[spared < 1e-12] = 0.0
        return spared.cumprod()

    @cached_property
    def gap(self) -> int:
        """The first step with an empty risk set while some survive. From there on the curve is not known."""
        empty = (self.sums[:, 0] == 0) & (self.survival > 0) & (np.arange(len(self.sums)) >= self.start)
        return int(np.append(empty, True).argmax())

    @property
    def known(self) -> Flags:
        steps = np.arange(len(self.sums))
        return (self.start <= steps) & (steps < self.gap)

    @cached_property
    def _lengths(self) -> Floats:
        counted = np.arange(len(self.sums)) >= self.landmark
        return np.where(counted, 1.0 if self.widths is None else self.widths, 0.0)

    @property
    def elapsed(self) -> Floats:
        return self._lengths.cumsum()

    def _area(self, heights: Floats, at_first: float) -> Floats:
        """A period counts by the height at its end. In continuous time the area is exact."""
        if self.widths is not None:
            heights = np.append(at_first, heights[:-1])
        return (self._lengths * heights).cumsum()

    @cached_property
    def statistics(self) -> Floats:
        """(steps, statistics): each cause's risk; the mean time free of all; and the time lost to each of several."""
        risks = aalen_johansen(self.hazards)
        time_lost = [self._area(risk, 0.0) for risk in risks] if len(risks) > 1 else []
        return np.column_stack([*risks, self._area(self.survival, 1.0), *time_lost])

    @property
    def known_statistics(self) -> Floats:
        return np.where(self.known[:, np.newaxis], self.statistics, np.nan)

    def influence(self) -> tuple[Floats, Floats]:
        """The `jumps` and `drift` of `kernels.curves.add_influence`: the infinitesimal jackknife.

        A change d in the all-cause hazard h at s scales all that comes after s by 1 - d / (1 - h). So a statistic
        G moves by (G(s) - G(t)) d / (1 - h), and a cause's risk also by S(s-) times the change in its own hazard.
        The time lost to a cause also moves by that cause's jump at s, times the time from s to t.
        """
        causes = len(self.hazards)
        before = np.append(1.0, self.survival[:-1])
        scaling = share(before, self.survival)
        settled = self.statistics.copy()  # the part of each statistic that a change at s leaves as it is
        elapsed = self.elapsed
        if self.widths is None:  # a period's own height counts in an area, and does move
            heights = np.column_stack([self.survival, self.statistics[:, : causes * (causes > 1)]])
            settled[:, causes:] -= self._lengths[:, np.newaxis] * heights
            elapsed = elapsed - self._lengths
        common = np.column_stack([scaling, scaling[:, np.newaxis] * settled])
        jumps = np.repeat(common[:, np.newaxis], causes, axis=1)
        jumps[:, np.arange(causes), 1 + np.arange(causes)] += before[:, np.newaxis]
        if causes > 1:
            jumps[:, :, causes + 2 :] -= elapsed[:, np.newaxis, np.newaxis] * jumps[:, :, 1 : causes + 1]
        jumps *= share(np.ones(len(before)), self.sums[:, 1])[:, np.newaxis, np.newaxis]
        expected = np.einsum("sck,cs->sk", jumps, self.hazards)
        return jumps, np.vstack([np.zeros(expected.shape[1]), expected.cumsum(axis=0)])

    @property
    def effective_n(self) -> Floats:
        return share(self.sums[:, 1] ** 2, self.sums[:, 2])
