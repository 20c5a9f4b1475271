"""An analysis of rates, compiled, and on one data set."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation, Method
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.regression import is_robust
from cohortq.analysis.row_doubts import exposure_cut_short
from cohortq.analysis.row_parts import RowParts
from cohortq.analysis.sample import Sampler
from cohortq.analysis.streams import Stream
from cohortq.analysis.terms import Terms
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.data.periods import TIME
from cohortq.errors import EstimationError, InputError, located
from cohortq.kernels.newton import Maximum
from cohortq.language.checker import condition, number
from cohortq.language.parser import parse
from cohortq.language.tree import Expression, Name, names
from cohortq.methods.rates import doubts
from cohortq.methods.rates.cells import CellMaker, RateFormula
from cohortq.methods.rates.model import RateDesign, RateRegression
from cohortq.methods.rates.options import RatesOptions
from cohortq.methods.rates.person_time import PersonTime
from cohortq.methods.rates.reference import ReferenceRates
from cohortq.methods.rates.scales import Scale
from cohortq.methods.rates.totals import Totals


class Rates(Method):
    Options = RatesOptions
    honours = ("sampling_weight", "cluster", "split")
    reference: "RatesEstimator"

    def __init__(self, options: RatesOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        cohort.require_follow_up()
        self.options = options
        scope = cohort.scope
        self.robust = is_robust(options, cohort.layout, "`recurrent`" if options.recurrent else None)
        with located("expected"):
            self.table = ReferenceRates(options.expected, options.scales, scope) if options.expected else None
        self.parts_of_scales = RowParts(scope, {TIME: cohort.layout.clock})
        self.scales = {name: self._scale(name, source) for name, source in options.scales.items()}
        self.formula = None
        if options.model is not None or options.excess is not None:
            self.formula = RateFormula(
                options.model or "1", options.excess, self.scales, scope, context.terms
            )
        with located("where"):
            where = self._condition(options.where)
        outcomes = Outcomes((options.event,), "at once" if options.recurrent else "never")
        self.sampler = Sampler(
            options, outcomes, cohort, context.terms, where, self._covariates(), also=self._others()
        )
        self.ratios = ["smr"] * bool(self.table) + ["rate_ratio"] * bool(options.model)
        if self.formula is not None:
            self._fix_model(self.formula, cohort)

    def _scale(self, name: str, source: str) -> Scale:
        parts = self.parts_of_scales
        with located(f"scales.{name}"):
            tree = parts.lifted(number(parse(source), parts.scope), source)
        cuts = np.array(self.options.cuts.get(name, []))
        of_table = self.table.breaks.get(name, cuts) if self.table else cuts
        return Scale(name, tree, np.union1d(cuts, of_table), cuts if len(cuts) else of_table)

    def _condition(self, source: str | None) -> Expression | None:
        """A condition on a scale would pass for one on the data's column of that name, or on a row's start."""
        for name in names(parse(source)) if source else ():
            if name in self.scales and name != self._cohort.layout.time:
                raise InputError(
                    f"this selects whole rows, and '{name}' is a scale, which changes within one. For some bands, "
                    "use `by`, or derive a later entry or an earlier exit."
                )
        return condition(source, self._cohort.scope)

    def _covariates(self) -> list[Expression]:
        """What the model and the groups read of each row."""
        by = [name for name in self.options.by if name not in self.scales]
        with located("by"):
            for name in by:
                self._cohort.scope.labels(name)
        return [*(self.formula.parts.trees.values() if self.formula else ()), *map(Name, by)]

    def _others(self) -> list[Expression]:
        """What the scales and the table read."""
        return [*self.parts_of_scales.trees.values(), *map(Name, self.table.matched if self.table else ())]

    def _fix_model(self, formula: RateFormula, cohort: Cohort) -> None:
        self.columns = RateDesign(
            formula.formula, CellMaker(formula, self.person_time(cohort), cohort).examples()
        )
        design = self.columns.design
        if formula.dose is None and len(design.terms) == design.intercept:
            raise InputError(
                "model: there is no term that varies in the rows used. For the overall rate, remove it."
            )
        self.terms = Terms(
            design, ("log_rate_ratio", "rate_ratio"), self.options.event, self._reference_maximum
        )

    def _reference_maximum(self) -> Maximum:
        assert self.reference.regression is not None
        return self.reference.regression.full.maximum

    def person_time(self, cohort: Cohort) -> PersonTime:
        scales = list(self.scales.values())
        return PersonTime(scales, self.parts_of_scales, self.table, cohort, self.sampler.sample(cohort))

    def doubts(self) -> list[Note]:
        notes = [*self.sampler.doubts(self._cohort), *self.sampler.confounding_left(self._cohort)]
        with suppress(EstimationError):
            notes += self.reference.doubts()
        return notes + self._doses_cut_short() + self.known_weights(self.options.weights)

    def _doses_cut_short(self) -> list[Note]:
        """A scale may be a dose too."""
        sample = self.sampler.sample(self._cohort)
        scales = list(self.parts_of_scales.trees.values())
        return list(exposure_cut_short(self._cohort, sample.rows, sample.event, scales))

    def prepare(self, cohort: Cohort) -> "RatesEstimator":
        return RatesEstimator(self, cohort)


class RatesEstimator(Estimator):
    def __init__(self, method: Rates, cohort: Cohort) -> None:
        self._method = method
        self._cohort = cohort
        self._weighting = Weighting(method.sampler, cohort)
        rows = self._weighting.sample.rows
        self._person = cohort.person[rows]
        self._sampling = cohort.sampling_weights(rows)
        self._unit = cohort.units(rows) if method.robust else None
        self._person_time = method.person_time(cohort)
        self._totals = Totals(
            self._person_time, method.options.by, method.scales, cohort, method.options.event
        )
        self.work = 10.0 * self._person_time.size + 100.0 * len(rows) * len(method.sampler.entries)
        self.regression = None
        if method.formula is not None:
            if not self._person_time.event.any():
                raise EstimationError(
                    f"there are no events: '{method.options.event}' is never 1 in the rows used."
                )
            cells = CellMaker(method.formula, self._person_time, cohort)
            self.regression = RateRegression(
                method.columns,
                method.terms,
                cells,
                lambda: self._full_weight,
                self._unit,
                method.options.event,
            )
            self.work += self.regression.runs * (100.0 + 5 * len(method.columns.means) ** 2)

    @cached_property
    def _full_weight(self) -> Floats:
        return self._sampling * self._weighting.full[0]

    @cached_property
    def _full(self) -> Estimates:
        level = self._method.context.level
        estimates = self._totals.estimates(self._full_weight, self._unit, level)
        if self.regression is None:
            return estimates
        coefficients = np.count_nonzero(~self.regression.full.maximum.aliased)
        freedom = self._person_time.size - int(coefficients)
        return replace(estimates.joined(self.regression.estimates(level)), freedom=freedom)

    def estimate(self, stream: Stream) -> Estimates:
        return self._weighting.with_diagnostics(self._full, stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        weight = counts[self._person] * self._sampling * self._weighting.compute(counts)[0]
        estimates = self._totals.resampled(weight)
        return estimates if self.regression is None else estimates.joined(self.regression.resampled(weight))

    def explain(self, stream: Stream) -> Explanation:
        notes, table, _ = self._weighting.explain()
        of_model = Explanation([], []) if self.regression is None else self.regression.explain(self._full)
        return Explanation(notes + of_model.notes, table + of_model.coefficients)

    def doubts(self) -> Iterator[Note]:
        method = self._method
        if method.table is not None:
            events, _, expected = self._totals.overall
            yield from doubts.doubts_of_bands(method.table, self._person_time)
            yield from doubts.doubts_of_matching(method.table, self._cohort, self._person_time)
            yield from doubts.doubts_of_units(method.table, self._person_time, events, expected)
        layout = self._cohort.layout
        parts = method.parts_of_scales.trees
        for scale in method.scales.values():
            if not scale.runs:
                read = [column for name in names(scale.tree) for column in layout.reads(parts[name])]
                yield from doubts.stepped_scale(scale, read, layout, self._person_time)
            if method.formula is not None:
                yield from doubts.thresholds_between_breaks(
                    scale, method.formula.formula, method.formula.dose
                )
        if method.options.e_value and method.options.excess:
            yield information(
                "the excess relative rate has no E-value. For one, give the dose as categories in `model`."
            )
        if layout.time is not None and not layout.exact_times:
            modelled = [scale.name for scale in method.formula.scales] if method.formula else []
            compared = [
                scale for name, scale in method.scales.items() if name in (*modelled, *method.options.by)
            ]
            yield from doubts.doubts_of_whole_periods(self._person_time, compared)
