"""The regression of rates on one data set: its coefficients, and the excess relative rate with its profile interval."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Estimates, Explanation
from cohortq.analysis.roots import refine
from cohortq.analysis.terms import Terms
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, located
from cohortq.kernels.matrix import centre
from cohortq.language.formula import Formula
from cohortq.methods.rates.cells import CellBlock, CellMaker
from cohortq.methods.rates.tabulation import Blocks
from cohortq.models.design import Design
from cohortq.models.rates import WIDEST_THETA, Cells, RateFit, RateModel, excess_at
from cohortq.models.variance import inverse, padded
from cohortq.results.intervals import critical_value
from cohortq.results.vocabulary import Key


class RateDesign:
    """The model's columns, with their levels, knots and centres fixed on some `examples` of the pieces."""

    def __init__(self, formula: Formula, examples: Cohort) -> None:
        every = np.arange(examples.size)
        with located("model"):
            self.design = Design(formula, examples, every)
            x = self.design.matrix(examples, every)
        self.means, self.spread = centre(x, 1 if self.design.intercept else len(x))
        self.uncentring = np.eye(len(x))
        self.uncentring[0] -= self.means


class RateRegression:
    def __init__(
        self,
        columns: RateDesign,
        terms: Terms,
        cells: CellMaker,
        weight: Callable[[], Floats],
        unit: Ints | None,
        event: str,
    ) -> None:
        """`weight` gives each row's in the full data. With each row's independent `unit`, errors are the sandwich."""
        self._columns = columns
        self._terms = terms
        self._weight = weight
        self._unit = unit
        self._excess_key = Key("excess_rate_ratio", outcome=event)
        self._blocks = Blocks(lambda: cells.blocks(columns.design, columns.means))
        self.runs = sum(len(block.row) for block in self._blocks)

    def _model(self, weight: Floats) -> RateModel:
        def weighted(block: CellBlock) -> Cells:
            events, exposure = (
                np.bincount(block.cell, weight[block.row] * part) for part in (block.events, block.exposure)
            )
            return Cells(block.x, block.dose, events.astype(float), exposure.astype(float))

        cells = Blocks(lambda: map(weighted, self._blocks))
        return RateModel(cells.__iter__, self._columns.spread, intercept=self._columns.design.intercept)

    @cached_property
    def _full_model(self) -> RateModel:
        return self._model(self._weight())

    @cached_property
    def full(self) -> RateFit:
        return self._full_model.fit()

    def _beta(self, fit: RateFit) -> Floats:
        return self._columns.uncentring @ fit.centred[: len(self._columns.means)]

    @cached_property
    def _model_covariance(self) -> Floats:
        left_out = self.full.maximum.aliased.copy()
        left_out[-1] |= bool(self.full.top_dose) and self.full.maximum.infinite[-1]
        return inverse(self._full_model.information(self.full), left_out)

    @cached_property
    def _covariance(self) -> Floats:
        if self._unit is None:
            return self._model_covariance
        scores = np.zeros((len(self.full.centred), self._unit.max() + 1))
        for block in self._blocks:
            rate, slopes = self.full.rates(block.x, block.dose)
            residual = self._weight()[block.row] * (block.events - block.exposure * rate[block.cell])
            for score, slope in zip(scores, slopes, strict=True):
                score += np.bincount(self._unit[block.row], residual * slope[block.cell], len(score))
        influence = self._model_covariance @ scores
        return influence @ influence.T

    def _standard_errors(self) -> Floats:
        as_written = padded(self._columns.design.mixtures @ self._columns.uncentring, len(self.full.centred))
        return np.sqrt((as_written @ self._covariance @ as_written.T).diagonal())

    def estimates(self, level: float) -> Estimates:
        fit = self.full
        se = self._standard_errors()
        _require_identified(fit)
        of_terms = self._terms.estimates(self._beta(fit), fit.maximum, se)
        if not fit.top_dose:
            return of_terms
        if math.isinf(fit.excess):
            failure = "the excess relative rate is infinite, as when the unexposed have no events."
            return replace(of_terms.adding({self._excess_key: math.nan}), failure=failure)
        error = math.nan if fit.maximum.infinite[-1] else se[-1] * math.exp(fit.centred[-1]) / fit.top_dose
        lower, upper = (np.array([self._limit(side, level)]) for side in (-1, 1))
        excess = Estimates(
            (self._excess_key,), np.array([fit.excess]), np.array([error]), interval=(lower, upper)
        )
        return excess.joined(of_terms).adding(
            {self._excess_key._replace(quantity="greatest_dose"): fit.top_dose}
        )

    def _limit(self, side: int, level: float) -> float:
        """Where the profile likelihood has fallen by chi-squared / 2, times the sandwich over the model's variance."""
        fit = self.full
        theta = max(fit.centred[-1], -WIDEST_THETA)
        variance = self._model_covariance[-1, -1]
        allowed = critical_value(level) * (
            math.sqrt(self._covariance[-1, -1] / variance) if variance else 1.0
        )
        top = self._full_model.profile(theta, fit)

        def beyond(value: float) -> float:
            return math.sqrt(max(2 * (top - self._full_model.profile(value, fit)), 0.0)) - allowed

        inner = theta
        at_inner = -allowed
        step = min(allowed * math.sqrt(variance), 1.0) or 1.0
        while side * inner < WIDEST_THETA:
            outer = inner + side * step
            at_outer = beyond(outer)
            if at_outer > 0:
                return excess_at(refine(beyond, inner, outer, at_inner, at_outer, 1e-9), fit.top_dose)
            if math.isnan(at_outer):
                break
            inner = outer
            at_inner = at_outer
            step = min(2 * step, 4.0)
        return excess_at(side * math.inf, fit.top_dose)

    def resampled(self, weight: Floats) -> Estimates:
        fit = self._model(weight).fit(self.full)
        _require_identified(fit)
        of_terms = self._terms.resampled(self._beta(fit), fit.maximum)
        if not fit.top_dose:
            return of_terms
        return Estimates((self._excess_key,), np.array([fit.excess])).joined(of_terms)

    def explain(self, estimates: Estimates) -> Explanation:
        table = self._terms.table(self._beta(self.full), self.full.maximum, self._standard_errors())
        return Explanation([*self._terms.notes(), *self._at_an_end(estimates)], table)

    def _at_an_end(self, estimates: Estimates) -> Iterator[Note]:
        if not self.full.top_dose or estimates.interval is None:
            return
        least = excess_at(-math.inf, self.full.top_dose)
        position = estimates.keys.index(self._excess_key)
        lower, upper = (limits[position] for limits in estimates.interval)
        if lower == least:
            what = (
                "the excess relative rate"
                if self.full.excess == least
                else "the excess relative rate's lower limit"
            )
            yield warning(
                f"{what} is {least:.4g}, the least that it can be: below that, the greatest dose would have a negative "
                "rate. It says more of that dose than of the effect. Compare with the dose as a term of `model`."
            )
        if math.isinf(upper):
            yield warning("the excess relative rate has no upper limit: too few events are at low doses.")


def _require_identified(fit: RateFit) -> None:
    if fit.top_dose and fit.maximum.aliased[-1]:
        raise EstimationError(
            "excess: the dose is constant, or is determined by the terms of `model`. Remove it there."
        )
