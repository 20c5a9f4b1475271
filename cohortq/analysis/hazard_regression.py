"""What the Cox and Weibull models have in common: start-stop rows, strata, weights and the robust error."""

from typing import ClassVar

from cohortq.analysis.contract import Context
from cohortq.analysis.regression import RegressionMethod
from cohortq.analysis.sample import Sample, Sampler, SurvivalOptions
from cohortq.common.arrays import Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify
from cohortq.errors import EstimationError, InputError, located
from cohortq.language.tree import Expression, Name
from cohortq.spec.schema import Columns


class HazardOptions(SurvivalOptions):
    strata: Columns = []
    robust: bool | None = None


class HazardRegression(RegressionMethod):
    has_baseline_hazard = True
    returns: ClassVar[bool] = False  # whether someone may be at risk again after an event and a gap

    def __init__(self, options: HazardOptions, cohort: Cohort, context: Context) -> None:
        cohort.require_follow_up()
        self.robust = bool(options.robust or options.weights)
        if options.weights and options.robust is False:
            raise InputError(
                "robust: with `weights`, only the robust standard error is valid. Remove this key."
            )
        with located("strata"):
            for name in options.strata:
                cohort.scope.labels(name)
        super().__init__(options, cohort, context, options.event)

    def select_rows(self, cohort: Cohort, where: Expression | None, covariates: list[Expression]) -> Sampler:
        options = self.options
        needs = [*covariates, *map(Name, options.strata)]
        return Sampler(
            options, [options.event], cohort, self.context.terms, where, needs, returns=self.returns
        )

    def strata(self, cohort: Cohort, sample: Sample) -> Ints | None:
        if not (sample.event == 1).any():
            raise EstimationError(f"there are no events: '{self.options.event}' is never 1 in the rows used.")
        with located("strata"):
            return stratify(cohort, self.options.strata, sample.rows) if self.options.strata else None
