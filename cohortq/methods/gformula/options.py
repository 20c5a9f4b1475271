"""The keys of a g-formula analysis."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cohortq.analysis.sample import FollowUpOptions
from cohortq.analysis.times import Times
from cohortq.engine.strategies import NATURAL, Setting, Strategies
from cohortq.spec.schema import Columns, Section

Kind = Literal[
    "binary", "absorbing", "categorical", "normal", "lognormal", "truncated_normal", "zero_inflated", "count"
]
CONTINUOUS = ("normal", "lognormal", "truncated_normal", "zero_inflated")


class Instead(Section):
    """Another model, for the rows on which `when` holds."""

    when: str
    model: str


class VariableInstead(Instead):
    type: Literal["normal", "lognormal", "truncated_normal", "zero_inflated"] | None = None
    zero_model: str | None = None
    lower: float | None = None
    upper: float | None = None


class ModelOptions(Section):
    name: str
    model: str | None = None
    candidates: Annotated[list[str], Field(min_length=1)] | None = None
    by: Columns = []
    where: str | None = None

    @model_validator(mode="after")
    def _has_a_model(self) -> Self:
        if getattr(self, "value", None) is None and self.model is None and self.candidates is None:
            raise ValueError("give a `model`, or `candidates`.")
        return self


class OutcomeOptions(ModelOptions):
    """An event, or with `at` something that is measured once, at that time."""

    type: Literal["binary", "normal", "count"] | None = None
    at: int | None = None
    instead: list[Instead] = []

    @model_validator(mode="after")
    def _measured_at_a_time(self) -> Self:
        if (self.type is None) != (self.at is None):
            raise ValueError(
                "an outcome that is measured once needs both `type` and `at`. An event takes neither."
            )
        return self


class VariableOptions(ModelOptions):
    type: Kind | None = None
    value: Setting | None = None
    otherwise: Setting | None = None
    zero_model: str | None = None
    lower: float | None = None
    upper: float | None = None
    instead: list[VariableInstead] = []
    clip: bool = True
    first_period: Literal["observed", "simulated"] | None = None

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> Self:
        if self.value is not None:
            if extra := self.model_fields_set - {"name", "value", "first_period"}:
                raise ValueError(f"a variable with a `value` is not drawn. Remove `{min(extra)}`.")
        elif self.type is None:
            raise ValueError("give its `type`, such as 'binary' or 'lognormal'.")
        if self.otherwise is not None and self.where is None:
            raise ValueError("`otherwise` needs a `where`.")
        if self.zero_model is not None and self.type != "zero_inflated":
            raise ValueError("`zero_model` is for the type 'zero_inflated'. Remove it.")
        if (self.type == "truncated_normal") == (self.lower is None and self.upper is None):
            raise ValueError("the type 'truncated_normal', and no other, takes `lower`, `upper` or both.")
        return self


class GFormulaOptions(FollowUpOptions):
    variables: list[VariableOptions] = []
    outcomes: Annotated[list[OutcomeOptions], Field(min_length=1)]
    eliminate: Columns = []
    strategies: Strategies = {}
    reference: str = NATURAL
    times: Times | None = None
    samples: int = Field(default=10_000, ge=1, le=10**9)
    allocate: str | None = None
    subgroups: Columns | None = None
    first_period: Literal["observed", "simulated"] = "observed"
    while_: str | None = Field(default=None, alias="while")
    keep: int = Field(default=100, ge=0, le=10_000)

    @model_validator(mode="after")
    def _censoring_weights_only(self) -> Self:
        if any(not entry.censoring for entry in self.weights) or self.truncate:
            raise ValueError(
                "here `weights` only corrects the observed data for censoring. Keep to `censoring` entries."
            )
        return self
