"""What the Cox and Weibull models have in common: start-stop rows, strata, weights and the robust error."""

from cohortq.analysis.contract import Context
from cohortq.analysis.outcomes import Outcomes, Returns
from cohortq.analysis.regression import RegressionMethod
from cohortq.analysis.sample import Sample, Sampler, SurvivalOptions
from cohortq.common.arrays import Ints
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify
from cohortq.errors import EstimationError, located
from cohortq.language.tree import Expression, Name
from cohortq.spec.schema import Columns


class HazardOptions(SurvivalOptions):
    strata: Columns = []
    robust: bool | None = None


class HazardRegression(RegressionMethod):
    has_baseline_hazard = True
    honours = ("sampling_weight", "cluster", "split")
    returns: Returns = "never"

    def __init__(self, options: HazardOptions, cohort: Cohort, context: Context) -> None:
        cohort.require_follow_up()
        with located("strata"):
            for name in options.strata:
                cohort.scope.labels(name)
        super().__init__(options, cohort, context, options.event)

    def select_rows(self, cohort: Cohort, where: Expression | None, covariates: list[Expression]) -> Sampler:
        options = self.options
        needs = [*covariates, *map(Name, options.strata)]
        return Sampler(
            options, Outcomes((options.event,), self.returns), cohort, self.context.terms, where, needs
        )

    def strata(self, cohort: Cohort, sample: Sample) -> Ints | None:
        if not (sample.event == 1).any():
            raise EstimationError(f"there are no events: '{self.options.event}' is never 1 in the rows used.")
        with located("strata"):
            return stratify(cohort, self.options.strata, sample.rows) if self.options.strata else None
