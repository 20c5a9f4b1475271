"""The method as a spec names it. It is of risks or of means, by whether it has an `event` or an `outcome`."""

from cohortq.analysis.contract import Context, Estimator, Method
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.methods.standardization.hazard_model import HazardModel
from cohortq.methods.standardization.means import MeanModel, MeansEstimator
from cohortq.methods.standardization.options import StandardizationOptions
from cohortq.methods.standardization.risk_curves import RisksEstimator


class Standardization(Method):
    Options = StandardizationOptions
    honours = ("sampling_weight", "cluster")

    def __init__(self, options: StandardizationOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self._model = (MeanModel if options.event is None else HazardModel)(options, cohort, context.terms)
        self.sampler = self._model.sampler
        self.estimand = self._model.estimand
        self.ratios = self._model.ratios if len(self._model.strategies) > 1 else ()

    def doubts(self) -> list[Note]:
        return self._model.doubts(self._cohort)

    def prepare(self, cohort: Cohort) -> Estimator:
        if isinstance(self._model, MeanModel):
            return MeansEstimator(self._model, cohort)
        assert isinstance(self._model, HazardModel)
        return RisksEstimator(self._model, cohort)
