"""What the Cox and Weibull models have in common: start-stop rows, strata, weights and the robust error."""

from typing import Any, ClassVar

from cohortq.analysis.contract import Context, Method
from cohortq.analysis.sample import Sample, Sampler, SurvivalOptions
from cohortq.analysis.terms import Terms
from cohortq.common.arrays import Ints
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify
from cohortq.errors import EstimationError, InputError, located
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.tree import Name
from cohortq.models.design import Design
from cohortq.spec.schema import Columns


class HazardOptions(SurvivalOptions):
    strata: Columns = []
    robust: bool | None = None


class HazardRegression(Method):
    quantity: ClassVar[str]
    returns: ClassVar[bool] = False  # whether someone may be at risk again after an event and a gap
    reference: Any  # an estimator whose `full` has a `maximum`

    def __init__(self, options: HazardOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.options: Any = options
        cohort.require_follow_up()
        self.robust = bool(options.robust or options.weights)
        if options.weights and options.robust is False:
            raise InputError(
                "robust: with `weights`, only the robust standard error is valid. Remove this key."
            )
        with located("strata"):
            for name in options.strata:
                cohort.scope.labels(name)
        with located("where"):
            where = condition(options.where, cohort.scope)
        with located("model"):
            formula = compile_formula(options.model, cohort.scope, context.terms)
        needs = [*(factor.tree for factor in formula.factors), *map(Name, options.strata)]
        self.sampler = Sampler(
            options, [options.event], cohort, context.terms, where, needs, returns=self.returns
        )
        with located("model"):
            self.design = Design(formula, cohort, self.sampler.sample(cohort).rows, baseline_hazard=True)
        self.terms = Terms(self.design, self.quantity, options.event, lambda: self.reference.full.maximum)

    def doubts(self) -> list[Note]:
        notes = [*self.sampler.doubts(self._cohort), *self.sampler.confounding_left(self._cohort)]
        return notes + (self.known_weights() if self.options.weights else [])

    def strata(self, cohort: Cohort, sample: Sample) -> Ints | None:
        if not (sample.event == 1).any():
            raise EstimationError(f"there are no events: '{self.options.event}' is never 1 in the rows used.")
        with located("strata"):
            return stratify(cohort, self.options.strata, sample.rows) if self.options.strata else None
