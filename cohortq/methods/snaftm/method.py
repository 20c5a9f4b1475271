"""A structural nested accelerated failure time analysis, compiled."""

from typing import Self

from pydantic import model_validator

from cohortq.analysis.contract import Context, Estimator
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.gestimation.nested import Nested, NestedOptions
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.errors import located
from cohortq.methods.snaftm.one_psi import OnePsi
from cohortq.methods.snaftm.several_psi import SeveralPsi


class SnaftmOptions(NestedOptions):
    event_time: str | None = None

    @model_validator(mode="after")
    def _risks_have_times(self) -> Self:
        if self.times is None and (keys := self.model_fields_set & {"always", "reference"}):
            raise ValueError(
                f"`{min(keys)}` is for risks, which this method gives only at `times`. Add those."
            )
        return self


class Snaftm(Nested):
    Options = SnaftmOptions

    def __init__(self, options: SnaftmOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.estimand = (
            self.estimand_of_risks(cohort, "snaftm") if options.times else Estimand(method="snaftm")
        )
        self.event_time = options.event_time or cohort.layout.exit
        if self.event_time is not None:
            with located("event_time"):
                cohort.scope.require_number(self.event_time)

    def doubts(self) -> list[Note]:
        return super().doubts() + self.known_weights(self.nested.weights)

    def prepare(self, cohort: Cohort) -> Estimator:
        kind = OnePsi if self.modifiers is None else SeveralPsi
        return kind(self, self.periods(cohort), self.event_time)
