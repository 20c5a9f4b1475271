"""The keys of a sequence of target trials."""

from typing import Self

from pydantic import Field, model_validator

from cohortq.analysis.sample import SurvivalOptions
from cohortq.analysis.times import Times

ARM = "arm"
TRIAL = "trial"
FOLLOWUP = "followup"
ARMS = {"untreated": 0.0, "treated": 1.0}


class TrialOptions(SurvivalOptions):
    treatment: str
    eligible: str
    per_protocol: bool = False
    horizon: int | None = Field(default=None, ge=1)
    population: str | None = None
    times: Times | None = None

    @model_validator(mode="after")
    def _weights_suit_trials(self) -> Self:
        for entry in self.weights:
            if entry.column or entry.estimand != "everybody" or entry.truncate:
                raise ValueError(
                    "each trial has weights of its own, so an entry of `weights` takes no `column`, `estimand` or "
                    "`truncate`. The analysis takes `truncate`, and `population` says whom the risks are of."
                )
            if entry.exposure and not self.per_protocol:
                raise ValueError(
                    "weights of an `exposure` make up for those who leave their arm, and here nobody does. Set "
                    "per_protocol = true, or remove that entry. `model` adjusts for confounding at a trial's start."
                )
            if entry.exposure not in (None, self.treatment):
                raise ValueError(f"the `exposure` in `weights` must be the treatment, '{self.treatment}'.")
        return self
