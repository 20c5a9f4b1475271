"""The keys of `ice`, `ltmle` and `sdr`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cohortq.analysis.sample import FollowUpOptions
from cohortq.analysis.times import Times
from cohortq.analysis.weights.entries import WeightOptions
from cohortq.engine.strategies import NATURAL, Strategies
from cohortq.models.learners import Learner
from cohortq.spec.schema import Columns

MOST_FOLDS = 50


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Learners = Annotated[list[Learner], BeforeValidator(_one_or_more)]


class SequentialOptions(FollowUpOptions):
    event: str | None = None
    competing: Columns = []
    outcome: str | None = None
    if_ended: dict[str, float] = {}
    model: str
    strategies: Strategies = {}
    reference: str = NATURAL
    times: Times | None = None
    earlier: Literal["set", "observed"] | None = None  # what a prediction makes of earlier exposures

    @property
    def endings(self) -> dict[str, float]:
        """The columns that end follow-up with a known response, and that response."""
        if self.event is None:
            return self.if_ended
        return {self.event: 1.0} | dict.fromkeys(self.competing, 0.0)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.event is None) == (self.outcome is None):
            raise ValueError("name either an `event`, for risks over time, or an `outcome` that is measured.")
        if self.outcome and self.competing:
            raise ValueError("`competing` is for an `event`. Give each such cause a value in `if_ended`.")
        if self.event and self.if_ended:
            raise ValueError("`if_ended` is for an `outcome`. List other causes as `competing`.")
        if self.event in self.competing:
            raise ValueError(f"'{self.event}' cannot compete with itself. Remove it from `competing`.")
        for entry in self.weights:
            if entry.censoring in self.endings:
                raise ValueError(
                    f"'{entry.censoring}' ends follow-up with a known outcome, and is a `censoring` entry too. "
                    "Keep one of the two."
                )
        return self

    @model_validator(mode="after")
    def _weights_are_probabilities(self) -> Self:
        if self.truncate or any(entry.truncate for entry in self.weights):
            raise ValueError("this method takes no `truncate`. Remove it: `ltmle` has `bound` in its place.")
        if any(entry.column or entry.estimand != "everybody" for entry in self.weights):
            raise ValueError(
                "this method needs each period's probability: `weights` takes no `column` or `estimand`."
            )
        return self


class LearnedWeightOptions(WeightOptions):
    learners: Learners = []


class DoublyRobustOptions(SequentialOptions):
    weights: list[LearnedWeightOptions] = []  # type: ignore[assignment]
    learners: Learners = []
    folds: Annotated[int, Field(ge=2, le=MOST_FOLDS)] | str = 5

    @property
    def has_learners(self) -> bool:
        return bool(self.learners) or any(entry.learners for entry in self.weights)

    @model_validator(mode="after")
    def _folds_are_for_learners(self) -> Self:
        if "folds" in self.model_fields_set and not self.has_learners:
            raise ValueError(
                '`folds` is for `learners`. To cross-fit the formula as it is, give learners = "glm".'
            )
        return self
