"""Finding where several estimating functions are all 0, as they must be when psi is a vector."""

from collections.abc import Callable

import numpy as np

from cohortq.analysis.gestimation.blip import Blip
from cohortq.common.arrays import Floats
from cohortq.errors import EstimationError

Equations = Callable[[Floats], Floats]
_NO_ROOT = (
    "the estimating equations have no root that keeps everybody's effect within `psi_range`. Use fewer `modifiers`, or "
    "widen it, if the events allow."
)


def jacobian(equations: Equations, point: Floats, step: float) -> Floats:
    """(equations, coordinates), by central differences. A wide `step` smooths the kinks of artificial censoring."""
    moves = step * np.eye(len(point))
    return np.column_stack([equations(point + move) - equations(point - move) for move in moves]) / (2 * step)


class VectorSearch:
    def __init__(self, blip: Blip, grid: Floats, unit: float) -> None:
        """`grid` spans `psi_range`, and `unit` is a typical exposure."""
        self._blip = blip
        self._grid = grid
        self.step = 0.05 / unit

    def only_root(self, equations: Equations) -> Floats:
        """It starts from the effect without modification, and from either side of that along each coordinate."""
        first = np.array([equations(self._blip.without_modification(psi))[0] for psi in self._grid])
        changes = self._grid[np.flatnonzero(first[:-1] * first[1:] < 0)]
        start = self._blip.without_modification(changes[np.abs(changes).argmin()] if len(changes) else 0.0)
        moves = 6 * self.step * np.eye(len(start))
        reached = [self._newton(equations, point) for point in (start, *(start + moves), *(start - moves))]
        roots = [root for root in reached if root is not None]
        if not roots:
            raise EstimationError(_NO_ROOT)
        if np.ptp(roots, axis=0).max() > 3 * self.step:
            raise EstimationError(
                "the estimating equations have several roots, so psi is not determined. Use fewer `modifiers`."
            )
        return roots[0]

    def root_near(self, equations: Equations, start: Floats) -> Floats:
        moves = 3 * self.step * np.eye(len(start))
        for point in (start, *(start + moves), *(start - moves)):
            if (root := self._newton(equations, point)) is not None:
                return root
        raise EstimationError(_NO_ROOT)

    def _newton(self, equations: Equations, point: Floats) -> Floats | None:
        value = equations(point)
        step = self.step
        for _ in range(40):
            slope = jacobian(equations, point, step)
            if not np.isfinite(slope).all() or not np.linalg.cond(slope) < 1e8:
                return None
            move = -np.linalg.solve(slope, value)
            length = np.abs(move).max()
            if length < 1e-9 * self.step:
                effects = point @ self._blip.v
                return point if self._grid[0] <= effects.min() and effects.max() <= self._grid[-1] else None
            move *= min(1.0, 10 * self.step / length)
            for _ in range(8):
                if np.linalg.norm(nearer := equations(point + move)) < np.linalg.norm(value):
                    break
                move /= 2
            else:  # a dip beside a kink, which the whole step leaves
                move *= 2**8
                nearer = equations(point + move)
            point = point + move
            value = nearer
            step = min(self.step, max(np.abs(move).max(), 1e-4 * self.step))
        return None
