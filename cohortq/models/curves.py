"""One Kaplan-Meier or Aalen-Johansen curve from its weighted risk sets, with what its robust error needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cohortq.arrays import Flags, Floats
from cohortq.engine.survival import aalen_johansen, share


@dataclass
class Curve:
    sums: Floats  # as `kernels.curves.tally_steps` gives them
    start: int  # the first step in which anybody follows the strategy
    widths: Floats | None  # of the steps in continuous time; None for periods

    @cached_property
    def hazards(self) -> Floats:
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
    def statistics(self) -> Floats:
        """(steps, causes + 1): each cause's risk, and the restricted mean time free of them all."""
        area = self.survival if self.widths is None else self.widths * np.append(1.0, self.survival[:-1])
        return np.column_stack([*aalen_johansen(self.hazards), area.cumsum()])

    def influence(self) -> tuple[Floats, Floats]:
        """The `jumps` and `drift` of `kernels.curves.add_influence`: the infinitesimal jackknife.

        A change d in the all-cause hazard h at s scales all that comes after s by 1 - d / (1 - h). So a statistic
        G moves by (G(s) - G(t)) d / (1 - h), and a cause's risk also by S(s-) times the change in its own hazard.
        """
        causes, before = len(self.hazards), np.append(1.0, self.survival[:-1])
        scaling = share(before, self.survival)
        fixed = self.statistics.copy()
        if self.widths is None:  # a period's own survival counts in the mean time, and does move
            fixed[:, -1] -= self.survival
        common = np.column_stack([scaling, scaling[:, np.newaxis] * fixed])
        jumps = np.repeat(common[:, np.newaxis], causes, axis=1)
        jumps[:, np.arange(causes), 1 + np.arange(causes)] += before[:, np.newaxis]
        jumps *= share(np.ones(len(before)), self.sums[:, 1])[:, np.newaxis, np.newaxis]
        expected = np.einsum("sck,cs->sk", jumps, self.hazards)
        return jumps, np.vstack([np.zeros(causes + 2), expected.cumsum(axis=0)])

    @property
    def effective_n(self) -> Floats:
        return share(self.sums[:, 1] ** 2, self.sums[:, 2])
