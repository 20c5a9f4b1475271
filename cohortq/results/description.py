"""Who was in a cohort and in each of its analyses. It is stored as JSON with the full-data estimates.

It holds counts and means, and no person's row. This is a stored format: a later key must be optional.
"""

from typing import TypedDict


class Step(TypedDict):
    """One reason for leaving rows out."""

    reason: str  # a key of the spec, such as "data.where", or "missing" or "censored"
    people: int  # who lost all their rows
    rows: int


class Size(TypedDict):
    people: int
    rows: int
    person_time: float | None
    events: dict[str, int]


class Spread(TypedDict):
    """Of a variable, or of the indicator of a level, in each group of exposure."""

    mean: list[float | None]
    sd: list[float | None]
    difference: float | None  # the greatest between two groups, in unweighted standard deviations


class Characteristic(TypedDict):
    """A line of Table 1."""

    variable: str
    level: str | None  # None for a continuous variable, and MISSING for those who lack it
    people: list[int]  # in each group: with that level, or with a value
    unweighted: Spread
    weighted: Spread | None


class Baseline(TypedDict):
    """Table 1: each person's first row in an analysis."""

    exposure: str | None
    groups: list[str]
    people: list[int]
    lines: list[Characteristic]
    levels: dict[str, dict[str, int]]  # the people at each level of each category, however many it has


class Overlap(TypedDict):
    """How many rows have each probability of the higher level of an exposure, in equal bins from 0 to 1."""

    exposure: str
    rows: dict[str, list[int]]  # by the level observed, the lower first


class AtRisk(TypedDict):
    times: list[float]
    people: dict[str, list[int]]  # by curve, or under "" for the whole analysis
    events: dict[str, int]  # likewise, of any cause


class OfAnalysis(TypedDict):
    left_out: list[Step]
    size: Size
    baseline: Baseline | None
    overlap: Overlap | None
    at_risk: AtRisk | None


class Description(TypedDict):
    stored: Size
    left_out: list[Step]
    cohort: Size
    copies: int  # imputed ones. The first is described
    labels: dict[str, str]  # that the file gives its columns
    analyses: dict[str, OfAnalysis]


MISSING = "(missing)"
