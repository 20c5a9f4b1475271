"""An entry of `weights`: its keys, and what is settled about it once for a study."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, located
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.checker import condition
from cohortq.language.formula import compile_formula
from cohortq.language.scope import Scope
from cohortq.language.tree import Expression, Name
from cohortq.models.design import Design
from cohortq.models.regression import Family
from cohortq.spec.schema import Columns, Section

_MOST_CATEGORIES = 10


def _two_quantiles(pair: list[float]) -> list[float]:
    if len(pair) != 2 or not 0 <= pair[0] < pair[1] <= 1:
        raise ValueError("must be two rising quantiles, such as [0.01, 0.99].")
    return pair


Quantiles = Annotated[list[float], AfterValidator(_two_quantiles)]


class WeightOptions(Section):
    exposure: str | None = None
    censoring: str | None = None
    model: str
    numerator: str | None = None
    type: Literal["binary", "categorical", "normal"] | None = None
    where: str | None = None
    by: Columns = []
    truncate: Quantiles | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.exposure is None) == (self.censoring is None):
            raise ValueError("name one column, as either `exposure` or `censoring`.")
        if self.censoring is not None and self.type is not None:
            raise ValueError("`type` is for an exposure. Remove it.")
        return self


class WeightEntry:
    """One entry of `weights`, checked. `fix` then settles what depends on the data."""

    def __init__(self, options: WeightOptions, place: str, scope: Scope, terms: Mapping[str, str]) -> None:
        self.options, self.place = options, place
        self.censoring = options.censoring is not None
        self.column = options.censoring or options.exposure or ""
        with located(place):
            for name in (self.column, *options.by):
                scope.labels(name)
            if self.censoring or options.type == "normal":
                scope.require_number(self.column)
        with located(f"{place}.where"):
            self.where = condition(options.where, scope)
        self.formulas = {}
        for key, source in (("model", options.model), ("numerator", options.numerator)):
            if source is not None:
                with located(f"{place}.{key}"):
                    self.formulas[key] = formula = compile_formula(source, scope, terms)
                    if any(f.tree == Name(self.column) for f in formula.factors):
                        raise InputError(
                            f"'{self.column}' cannot predict itself. Remove it, or use its lag()."
                        )
        self.designs: dict[str, Design] = {}
        self.family: Family = "logistic"
        self.levels = np.empty(0)  # of a categorical exposure
        self.notes: list[str] = []

    @property
    def needs(self) -> list[Expression]:
        """What must be known on each row that the entry is fitted on."""
        factors = [factor.tree for formula in self.formulas.values() for factor in formula.factors]
        return [*map(Name, (self.column, *self.options.by)), *factors]

    def fix(self, cohort: Cohort, rows: Ints, *, survival: bool) -> None:
        if not len(rows):
            raise InputError(f"{self.place}: no rows are left to fit it on. Widen its `where`.")
        for key, formula in self.formulas.items():
            with located(f"{self.place}.{key}"):
                self.designs[key] = Design(formula, cohort, rows)
        if not self.censoring:
            with located(self.place):
                levels = np.unique(self.values(cohort, rows))
                self.family = self._family(levels, cohort.scope)
                self.levels = levels if self.family == "multinomial" else levels[:0].copy()
        self.notes += self._doubts(cohort, rows) if survival else []

    def _doubts(self, cohort: Cohort, rows: Ints) -> Iterator[str]:
        """Weights that do what was asked, on data of a shape for which that is seldom what was meant."""
        values, starts = cohort[self.column][rows], group_starts(cohort.person[rows])
        once = len(starts) > len(rows)
        if self.censoring:
            if once and cohort.layout.exit and len(np.unique(cohort.intervals[1][rows[values == 1]])) > 1:
                yield (
                    f"{self.place} leaves out all the follow-up of the censored, though they leave at different "
                    "times. That biases a survival analysis: give one row per period."
                )
        elif not once and constant_within(values, starts) and not self._sees_its_past(cohort):
            yield (
                f"'{self.column}' never changes within a person, yet {self.place} weights it anew on every "
                "row, which multiplies the weight by itself. Give it a `where` that holds on first rows alone."
            )

    def _sees_its_past(self, cohort: Cohort) -> bool:
        return any(
            self.column in cohort.layout.reads(factor.tree) for factor in self.formulas["model"].factors
        )

    def values(self, cohort: Cohort, rows: Ints) -> Floats:
        values = cohort.known(Name(self.column), rows, self.column, "or set complete_cases = true")
        return cohort.binary(self.column, rows) if self.censoring else values

    def _family(self, levels: Floats, scope: Scope) -> Family:
        kind, text = self.options.type, scope.columns[self.column] is not None
        if kind == "binary" and len(levels) > 2:
            raise InputError(
                f"'{self.column}' has {len(levels)} values. Set type to 'categorical' or 'normal'."
            )
        if kind is None and len(levels) > 2 and not text:
            few = len(levels) <= _MOST_CATEGORIES and not (levels % 1).any()
            kind = "categorical" if few else "normal"
            self.notes.append(
                f"{self.place} takes '{self.column}', which has {len(levels):,} values, as {kind}. "
                "Set its `type` to confirm or change that."
            )
        if kind != "normal" and len(levels) > 100:
            raise InputError(
                f"'{self.column}' has {len(levels):,} levels. Group them, or set type = 'normal'."
            )
        return "normal" if kind == "normal" else "multinomial"
