"""The keys of a spec. Each method and generator adds its own, in its own module."""

import re
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from cohortq.errors import InputError, suggest
from cohortq.spec.coercion import as_meant


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                homes = [
                    name for name, inner in _TABLES.items() if name in known and key in inner.model_fields
                ]
                advice = f"It belongs in [{'] or ['.join(homes)}]." if homes else suggest(str(key), known)
                raise ValueError(f"unknown key '{key}'. {advice}")
        if not isinstance(given, dict):
            return given
        kinds = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        return {key: as_meant(value, kinds[key]) for key, value in given.items()}


def _name(text: str) -> str:
    if not text.strip() or len(text) > 200 or not text.isprintable():
        raise ValueError("a name must be 1 to 200 printable characters.")
    return text


def _study_name(text: str) -> str:
    if re.fullmatch(r"\s*\d+\s*", text):
        raise ValueError("a name of digits alone would be taken for a study's id. Add a letter.")
    return text


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _column_type(text: str) -> str:
    kind, _, form = text.partition(":")
    if kind not in _TYPES or (form and kind != "date"):
        raise ValueError(f"there is no type '{text}'. {suggest(kind, _TYPES)}")
    if form and form not in ("excel", "sas", "stata") and "%Y" not in form:
        raise ValueError(
            'a date\'s format is "excel", "sas" or "stata" for day numbers, or has %Y for a year of four digits.'
        )
    return text


_TYPES = ("number", "date", "category", "text")
_MOST_DERIVED = 2000
DESIGN_KEYS = ("sampling_weight", "cluster", "imputation", "split")
Label = Annotated[str, AfterValidator(_name)]
Columns = Annotated[list[str], BeforeValidator(_listed)]  # one name, or a list


class Source(Section):
    """A file, and what settles anything ambiguous in it."""

    path: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    types: dict[str, Annotated[str, AfterValidator(_column_type)]] = {}


class Matrix(Source):
    job: str
    year: str | None = None
    rates: Columns


class Jobs(Source):
    id: str | None = None
    start: str
    end: str
    ongoing: bool = False
    rates: Columns = []
    events: Columns = []
    scale: Literal["age", "entry", "calendar"] | None = None
    birth: str | None = None
    period: float = Field(default=1.0, gt=0)
    matrix: Matrix | None = None


class Wide(Section):
    columns: Annotated[Columns, Field(min_length=1)]
    carry: Columns = []
    events: Columns = []
    period: float = Field(default=1.0, gt=0)

    @model_validator(mode="after")
    def _carries_its_own(self) -> Self:
        if strange := [name for name in self.carry if name not in self.columns]:
            raise ValueError(f"`carry` names '{strange[0]}', which is not in `columns`. Add it there.")
        return self


class Data(Source):
    id: str | None = None
    time: str | None = None
    entry: str | None = None
    exit: str | None = None
    where: str | None = None
    at_risk: str | None = None
    derive: dict[Label, str] = Field(default={}, max_length=_MOST_DERIVED)
    jobs: Jobs | None = None
    wide: Wide | None = None
    store: Literal["all", "used"] | None = None
    exported: bool = False  # `path` is a file of `cohortq export`
    sampling_weight: str | None = None
    cluster: str | None = None
    imputation: str | None = None
    split: list[float] = []

    @property
    def design_keys(self) -> list[str]:
        """Those that are given, of the keys that describe the study's design."""
        return [key for key in DESIGN_KEYS if getattr(self, key)]

    @property
    def builds_periods(self) -> bool:
        return self.jobs is not None or self.wide is not None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.wide is not None:
            if self.jobs is not None:
                raise ValueError("give [data.wide] or [data.jobs], not both.")
            if not (self.id and self.time) or (self.entry and not self.exit):
                raise ValueError(
                    "[data.wide] needs `id`, and `time`: a name for the periods' column. `entry` needs `exit`."
                )
            return self
        if self.jobs is not None:
            if not (self.id and self.entry and self.exit and self.time):
                raise ValueError(
                    "[data.jobs] needs `id`, `entry`, `exit`, and `time`: a name for the periods' column."
                )
            return self
        if self.time and (self.entry or self.exit):
            raise ValueError("give `time` for one row per period, or `exit` for one per spell, not both.")
        if self.entry and not self.exit:
            raise ValueError("`entry` needs `exit` too.")
        if self.time and not self.id:
            raise ValueError("`time` needs `id`, the column that says whose row it is.")
        return self

    @model_validator(mode="after")
    def _design_suits_shape(self) -> Self:
        if self.split and (self.time or self.builds_periods):
            raise ValueError(
                "`split` is for spells, and these rows are periods already. Remove it. For an effect that changes "
                f"with time, write a term such as x:I({self.time} >= 5)."
            )
        if any(earlier >= later for earlier, later in pairwise(self.split)):
            raise ValueError("`split` must be rising times, such as [5, 10].")
        if self.imputation and self.builds_periods:
            raise ValueError(
                "`imputation` cannot go with [data.jobs] or [data.wide]. Build each copy's periods with "
                "`cohortq data`, and stack those."
            )
        return self

    def as_stored(self) -> "Data":
        """Job spells and visits are stored as the periods that were built from them."""
        if not self.builds_periods:
            return self
        at_risk = "followed == 1" + (f" and ({self.at_risk})" if self.at_risk else "")
        return self.model_copy(
            update={"jobs": None, "wide": None, "entry": None, "exit": None, "at_risk": at_risk}
        )


class Simulation(Section):
    generator: str
    replicates: int = Field(ge=1, le=100_000_000)
    parameters: dict[str, Any] = {}
    truth_n: int = Field(default=1_000_000, ge=1000)
    scenarios: dict[Label, dict[str, Any]] = {}
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    # The generator that takes these keys checks them.
    periods: Any = None
    time: Any = None
    start: Any = None
    at_risk: Any = None
    while_: Any = Field(default=None, alias="while")
    cluster_size: Any = None
    per_cluster: Any = None
    baseline: Any = None
    variables: Any = None
    censoring: Any = None
    outcomes: Any = None
    spells: Any = None
    event_time: Any = None
    strategies: Any = None
    truths: Any = None
    analysis: Any = None
    coefficients: Any = None

    def optional(self) -> dict[str, Any]:
        """Those of the keys for some generators only that are given."""
        common = {"generator", "replicates", "parameters", "truth_n", "scenarios", "grid"}
        return {
            key: value
            for key, value in self.model_dump(by_alias=True, exclude=common).items()
            if value is not None
        }


class Bootstrap(Section):
    replicates: int = Field(default=0, ge=0, le=100_000_000)
    interval: Literal["percentile", "normal"] = "percentile"
    level: float = Field(default=0.95, ge=0.5, lt=1)
    strata: Columns = []

    @model_validator(mode="after")
    def _enough(self) -> Self:
        if self.replicates == 1:
            raise ValueError("one resample gives no interval. Set `replicates` to 0, or to 2 or more.")
        return self


class Stop(Section):
    """The Monte Carlo error to reach, on the rows that have these keys."""

    mcse: float = Field(gt=0)
    quantity: str
    analysis: str | None = None
    strategy: str | None = None
    outcome: str | None = None
    term: str | None = None
    time: float | None = None


class Spec(Section):
    name: Annotated[Label, AfterValidator(_study_name)] = "study"
    description: str = ""
    seed: int = Field(default=0, ge=0, lt=2**63)
    data: Data = Data()
    simulation: Simulation | None = None
    bootstrap: Bootstrap = Bootstrap()
    stop: Stop | None = None
    terms: dict[str, str] = {}
    labels: dict[str, Label] = {}  # for the report: of columns, and of their levels as "sex=1"
    analyses: dict[Label, dict[str, Any]] = Field(min_length=1)

    @property
    def replicates(self) -> int:
        """For each scenario. With [stop], the most."""
        return self.bootstrap.replicates if self.simulation is None else self.simulation.replicates

    @model_validator(mode="after")
    def _something_to_stop(self) -> Self:
        if self.stop is not None and not self.replicates:
            raise ValueError("[stop] needs `replicates`, the most that may be run.")
        if self.stop is not None and self.stop.analysis not in (None, *self.analyses):
            raise ValueError(
                f"stop.analysis: there is no such analysis. {suggest(str(self.stop.analysis), self.analyses)}"
            )
        return self


_TABLES: dict[str, type[Section]] = {"data": Data, "bootstrap": Bootstrap, "simulation": Simulation}
AnySection = TypeVar("AnySection", bound=BaseModel)


def validated(section: type[AnySection], given: Any, place: str = "") -> AnySection:
    """Validate, and word the first mistake for a user. `place` is the dotted key of the section."""
    try:
        return section.model_validate(given)
    except ValidationError as invalid:
        error = invalid.errors()[0]
    for part in error["loc"]:
        if isinstance(part, int):
            place += f"[{part + 1}]"
        elif part not in ("[key]", "float", "bool"):  # pydantic's own marks
            place += f".{part}" if place else part
    if error["type"] == "missing":
        problem = "this key is missing. Add it."
    elif error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    else:
        wanted = re.sub(r"^\w+ should| after validation.*| or instance of \w+|valid ", "", error["msg"])
        wanted = (
            wanted.replace("dictionary", "table")
            .replace("integer", "whole number")
            .replace("a string", "text")
        )
        problem = f"must{wanted}, not {repr(error['input'])[:80]}."
        if place.endswith("weights"):
            problem += ' Write [{ exposure = "a", model = "age + sex" }].'
    raise InputError(f"{place}: {problem}" if place else problem)
