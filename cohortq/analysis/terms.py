"""Reporting a regression's coefficients, also as ratios where they are logs, and only those that have an estimate."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from cohortq.analysis.coefficients import named
from cohortq.analysis.contract import Estimates
from cohortq.analysis.speedups import PooledEstimates
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.errors import EstimationError
from cohortq.kernels.newton import Maximum
from cohortq.models.design import Design
from cohortq.results.vocabulary import Coefficient, Key


class Terms:
    def __init__(
        self,
        design: Design,
        quantities: Sequence[str],
        outcome: str,
        reference: Callable[[], Maximum],
        only: Flags | None = None,
    ) -> None:
        """`quantities` names a coefficient, and perhaps its exponential. `reference` fits the data that fixed the
        design, whose columns are the first parameters of a fit. It may report `only` some of them.
        """
        self._design = design
        self._quantities = quantities
        self.are_ratios = len(quantities) == 2
        first_reported = int(design.intercept and self.are_ratios)  # an intercept is no ratio
        self._reported = np.arange(len(design.terms)) >= first_reported if only is None else only
        self._outcome = outcome
        self._reference = reference
        self._names = design.terms
        self._size = len(design.terms)

    @cached_property
    def _dropped(self) -> Flags:
        """The terms that are aliased in the reference data. Any other aliasing changes what a term means."""
        with suppress(EstimationError):
            if not (aliased := self._reference().aliased[: self._size])[self._design.intercept :].all():
                return aliased
        return np.zeros(self._size, dtype=bool)

    @cached_property
    def kept(self) -> Ints:
        return np.flatnonzero(~self._dropped & self._reported)

    @cached_property
    def _keys(self) -> tuple[Key, ...]:
        return tuple(
            Key(quantity, "", self._outcome, self._names[j])
            for quantity in self._quantities
            for j in self.kept
        )

    def estimates(self, beta: Floats, maximum: Maximum, se: Floats | None) -> Estimates:
        """Of the full data, in which an infinite coefficient is a failure."""
        beta, failure = self._judged(beta, maximum, keep_infinite=False)
        beta = beta[self.kept]
        errors = None if se is None else self._errors(beta, se[self.kept])
        return Estimates(self._keys, self._values(beta), errors, failure)

    def _values(self, beta: Floats) -> Floats:
        return np.hstack([beta, np.exp(beta)]) if self.are_ratios else beta

    def _errors(self, beta: Floats, se: Floats) -> Floats:
        return np.hstack([se, se * np.exp(beta)]) if self.are_ratios else se

    def resampled(self, beta: Floats, maximum: Maximum) -> Estimates:
        """Of a resample, in which an infinite coefficient is a value like any other."""
        beta, failure = self._judged(beta, maximum, keep_infinite=True)
        return Estimates(self._keys, self._values(beta[self.kept]), failure=failure)

    def estimates_of_each(self, beta: Floats, se: Floats) -> PooledEstimates:
        """From (data sets, terms) arrays, without the data sets where they are missing."""
        known = np.flatnonzero(~np.isnan(beta[:, 0]))
        beta = beta[known][:, self.kept]
        se = se[known][:, self.kept]
        return PooledEstimates(known, self._keys, self._values(beta), self._errors(beta, se))

    def _judged(self, beta: Floats, maximum: Maximum, *, keep_infinite: bool) -> tuple[Floats, str | None]:
        """The coefficients, with those that have no estimate made missing, and why."""
        beta = beta[: self._size]
        if self._design.conditioning is not None:
            beta = self._design.mixtures @ beta
        if maximum.ordinary:
            return beta, None
        reaches = self._design.mixtures != 0  # from the fitted coefficients to the formula's
        new = maximum.aliased.copy()
        new[: self._size] &= ~self._dropped
        unknown = reaches @ (new @ maximum.undetermined)[: self._size] & self._reported
        infinite = reaches @ maximum.infinite[: self._size] & self._reported
        reasons = []
        if keep_infinite and maximum.converged:
            beta = np.where(infinite, np.copysign(np.inf, beta), beta)
            infinite = np.zeros_like(infinite)
        if infinite.any():
            reasons.append(
                f"the coefficient of {named(self._names, infinite)} is infinite, as when a group has no "
                "events. Merge levels or remove the term."
            )
        if unknown.any():
            reasons.append(
                f"{named(self._names, unknown)} cannot be estimated: constant, or determined by other terms."
            )
        if not maximum.converged:
            raise EstimationError(" ".join(reasons) or "the model did not converge. Simplify it.")
        return np.where(infinite | unknown, np.nan, beta), " ".join(reasons) or None

    def notes(self) -> list[Note]:
        notes = [
            information(f"model drops {source}: it has one level in the rows used.")
            for source in self._design.constant_factors
        ]
        if self._dropped.any():
            notes.append(
                warning(
                    f"model drops {named(self._names, self._dropped)}: constant, or determined by earlier terms."
                )
            )
        return notes

    def table(self, beta: Floats, maximum: Maximum, se: Floats | None) -> list[Coefficient]:
        beta = np.where(self._dropped, np.nan, self._judged(beta, maximum, keep_infinite=False)[0])
        return [
            Coefficient(
                "model", term, *((None, None) if b != b else (b, None if se is None else float(se[j])))
            )
            for j, (term, b) in enumerate(zip(self._names, beta.tolist(), strict=True))
        ]
