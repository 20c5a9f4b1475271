"""The keys of an analysis of rates."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cohortq.analysis.sample import FollowUpOptions
from cohortq.errors import suggest
from cohortq.spec.schema import Columns, Label, Source


class Expected(Source):
    """Reference rates. On loading, a `path` gives way to the `table` that it holds."""

    table: dict[str, list[float | str | None]] | None = None
    rate: str
    per: float = Field(default=1.0, gt=0)
    beyond: Literal["error", "last"] | list[str] = "error"  # or the scales whose last rates are carried on
    match: Columns | None = None

    @model_validator(mode="after")
    def _has_a_table(self) -> Self:
        if not self.table:
            raise ValueError("there are no rates. Add the `path` of their file.")
        if len({len(cells) for cells in self.table.values()}) > 1 or not all(self.table.values()):
            raise ValueError("the columns of `table` must be lists of one length.")
        for name in (self.rate, *(self.match or ())):
            if name not in self.table:
                raise ValueError(f"the table has no column '{name}'. {suggest(name, self.table)}")
        return self


class RatesOptions(FollowUpOptions):
    event: str
    scales: dict[Label, str] = {}
    cuts: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    expected: Expected | None = None
    by: Columns = []
    model: str | None = None
    excess: str | None = None
    recurrent: bool = False
    robust: bool | None = None

    @model_validator(mode="after")
    def _scales_have_breaks(self) -> Self:
        for name, breaks in self.cuts.items():
            if name not in self.scales:
                raise ValueError(
                    f"`cuts` has '{name}', which is not one of `scales`. {suggest(name, self.scales)}"
                )
            if any(earlier >= later for earlier, later in pairwise(breaks)):
                raise ValueError(f"the `cuts` of '{name}' must be rising numbers.")
        columns = (self.expected and self.expected.table) or {}
        for name in self.expected.beyond if self.expected and isinstance(self.expected.beyond, list) else ():
            if name not in self.scales or name not in columns:
                raise ValueError(
                    f"`beyond` has '{name}', which is no scale of the table. {suggest(name, self.scales)}"
                )
        for name in self.scales:
            if name not in self.cuts and name not in columns:
                of_table = f" Or name it as a column of the table: {', '.join(columns)}." if columns else ""
                raise ValueError(f"the scale '{name}' has no breaks. Give them in `cuts`.{of_table}")
        return self
