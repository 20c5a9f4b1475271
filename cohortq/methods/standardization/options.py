"""The keys of a standardization."""

from typing import Self

from pydantic import model_validator

from cohortq.analysis.sample import FollowUpOptions
from cohortq.analysis.times import Times
from cohortq.engine.strategies import NATURAL, Strategies
from cohortq.spec.schema import Columns


class StandardizationOptions(FollowUpOptions):
    event: str | None = None
    outcome: str | None = None
    model: str
    strategies: Strategies = {}
    reference: str = NATURAL
    times: Times | None = None
    subgroups: Columns = []

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.event is None) == (self.outcome is None):
            raise ValueError(
                "name either an `event`, for risks over time, or an `outcome` that is measured once."
            )
        if self.outcome and self.times:
            raise ValueError("`times` is for an `event`. Remove it.")
        if exposure := next((entry.exposure for entry in self.weights if entry.estimand == "exposed"), None):
            raise ValueError(
                f"this method averages over everybody, whatever the `estimand` of its weights. For the effect in the "
                f'exposed, remove that, and give subgroups = "{exposure}".'
            )
        return self
