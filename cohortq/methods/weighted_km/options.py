"""The keys of a weighted Kaplan-Meier analysis."""

from cohortq.analysis.sample import FollowUpOptions
from cohortq.analysis.times import Times
from cohortq.engine.strategies import Strategies
from cohortq.spec.schema import Columns


class KaplanMeierOptions(FollowUpOptions):
    event: str
    competing: Columns = []
    strategies: Strategies = {}
    by: Columns = []
    reference: str | None = None
    observed: str | None = None
    times: Times | None = None
    rmst_from: float | None = None

    @property
    def causes(self) -> list[str]:
        return list(dict.fromkeys([self.event, *self.competing]))
