"""Risks or means under strategies, with their contrasts, and errors from each independent unit's influence on them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Estimates
from cohortq.analysis.contrasts import risk_ratio
from cohortq.common.arrays import Floats
from cohortq.results.intervals import critical_value
from cohortq.results.vocabulary import Key

_BAND_DRAWS = 20_000
_DRAWS_AT_ONCE = 2000


class Curve(NamedTuple):
    values: Floats  # (times)
    influence: Floats  # (times, units), whose squares sum to the variance. A resample has no units


class StrategyTable:
    def __init__(
        self, quantity: str, outcome: str, times: Sequence[float | None], reference: str, *, ratios: bool
    ) -> None:
        """`quantity` is "risk" or "mean"."""
        self._quantity = quantity
        self._outcome = outcome
        self._times = times
        self._reference = reference
        self._has_ratios = ratios

    def _with_contrasts(self, curves: Mapping[str, Curve]) -> Iterator[tuple[str, str, Curve]]:
        """Each with the end of its quantity's name, and its strategy."""
        yield from (("", name, curve) for name, curve in curves.items())
        base = curves[self._reference]
        others = {name: curve for name, curve in curves.items() if name != self._reference}
        for name, curve in others.items():
            yield "_difference", name, Curve(curve.values - base.values, curve.influence - base.influence)
        for name, curve in others.items() if self._has_ratios else ():
            ratio = np.where(
                np.minimum(curve.values, base.values) < 0, np.nan, risk_ratio(curve.values, base.values)
            )
            with np.errstate(all="ignore"):
                influence = (curve.influence - ratio[:, np.newaxis] * base.influence) / base.values[
                    :, np.newaxis
                ]
            yield "_ratio", name, Curve(ratio, influence)

    def _keys(self, ending: str, strategy: str) -> list[Key]:
        return [Key(self._quantity + ending, strategy, self._outcome, "", time) for time in self._times]

    def resampled(self, curves: Mapping[str, Curve]) -> Estimates:
        rows = list(self._with_contrasts(curves))
        keys = tuple(key for ending, name, _ in rows for key in self._keys(ending, name))
        return Estimates(keys, np.concatenate([curve.values for _, _, curve in rows]))

    def with_errors(
        self, curves: Mapping[str, Curve], level: float, random: np.random.Generator | None
    ) -> Estimates:
        """With `random`, a curve of several times also gets a band that covers it at all of them together."""
        keys: list[Key] = []
        layers = []
        for ending, name, curve in self._with_contrasts(curves):
            se = np.sqrt(np.einsum("ij,ij->i", curve.influence, curve.influence))
            se[se <= 1e-10 * (1 + np.abs(curve.values))] = np.nan  # nobody moves it, as with a risk of 0
            is_risk = self._quantity + ending == "risk"
            limits = _limits(curve.values, se, critical_value(level), is_risk=is_risk)
            keys += self._keys(ending, name)
            layers.append(
                [curve.values, se, *(np.full_like(limits, np.nan) if ending == "_ratio" else limits)]
            )
            if random is not None and ending != "_ratio" and np.isfinite(se).sum() > 1:
                multiple = _simultaneous(curve.influence, se, level, random)
                keys += self._keys(f"{ending}_band", name)
                band = _limits(curve.values, se, multiple, is_risk=is_risk)
                layers.append([curve.values, np.full(len(se), np.nan), *band])
        estimate, se, lower, upper = np.hstack(layers)
        return Estimates(tuple(keys), estimate, se, interval=(lower, upper))


def _limits(values: Floats, se: Floats, multiple: float, *, is_risk: bool) -> Floats:
    """(2, times). Those of a risk are made on the scale log(-log(1 - risk)), so that they stay within 0 and 1."""
    symmetric = np.array([values - multiple * se, values + multiple * se])
    with np.errstate(all="ignore"):
        power = np.exp(multiple * se / ((values - 1) * np.log1p(-values)))
        bounded = np.array([1 - (1 - values) ** (1 / power), 1 - (1 - values) ** power])
    return np.where(is_risk & (values > 0) & (values < 1), bounded, symmetric)


def _simultaneous(influence: Floats, se: Floats, level: float, random: np.random.Generator) -> float:
    """The quantile of the largest of the times' standardised errors, which are jointly normal."""
    known = np.flatnonzero(np.isfinite(se))
    correlation = (influence @ influence.T)[np.ix_(known, known)] / np.outer(se[known], se[known])
    variances, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
    largest = [
        np.abs(random.standard_normal((_DRAWS_AT_ONCE, len(known))) @ root).max(axis=1)
        for _ in range(_BAND_DRAWS // _DRAWS_AT_ONCE)
    ]
    return max(float(np.quantile(largest, level)), critical_value(level))
