"""An entry of `weights`: its keys, and what is settled about it once for a study."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, located
from cohortq.language.checker import condition
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import compile_formula
from cohortq.language.present import previous
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, Name, Number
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
    type: Literal["binary", "absorbing", "categorical", "normal"] | None = None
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
        self.options = options
        self.place = place
        self.censoring = options.censoring is not None
        self.column = options.censoring or options.exposure or ""
        with located(place):
            for name in (self.column, *options.by):
                scope.labels(name)
            if self.censoring or options.type in ("normal", "absorbing"):
                scope.require_number(self.column)
        with located(f"{place}.where"):
            self.where = condition(options.where, scope)
        if options.type == "absorbing":
            not_begun = Call("==", (previous(Name(self.column)), Number(0)))
            self.where = not_begun if self.where is None else Call("and", (not_begun, self.where))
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
        self.notes: list[Note] = []

    @property
    def needs(self) -> list[Expression]:
        """What must be known on each row that the entry is fitted on."""
        return [Name(self.column), *self.covariates]

    @property
    def covariates(self) -> list[Expression]:
        factors = [factor.tree for formula in self.formulas.values() for factor in formula.factors]
        return [*map(Name, self.options.by), *factors]

    def fix(self, cohort: Cohort, rows: Ints) -> None:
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

    def check(self, cohort: Cohort, followed: Ints) -> None:
        """Refuse data that are not of the entry's type."""
        if self.options.type == "absorbing":
            with located(self.place):
                now = cohort.binary(self.column, followed)
                before = self.value_before(cohort)[followed]
                stopped = followed[(before == 1) & (now == 0)]
                cohort.refuse(stopped, f"'{self.column}' goes back from 1 to 0", "Use the type 'binary'.")

    def value_before(self, cohort: Cohort) -> Floats:
        """The column on each person's row before, and 0 on their first."""
        return evaluate(previous(Name(self.column)), cohort)

    def values(self, cohort: Cohort, rows: Ints) -> Floats:
        values = cohort.known(Name(self.column), rows, self.column, "or set complete_cases = true")
        return cohort.binary(self.column, rows) if self.censoring else values

    def _family(self, levels: Floats, scope: Scope) -> Family:
        kind = self.options.type
        is_category = scope.columns[self.column] is not None or scope.traits_of(self.column).category
        if kind == "binary" and len(levels) > 2:
            raise InputError(
                f"'{self.column}' has {len(levels)} values. Set type to 'categorical' or 'normal'."
            )
        if kind is None and len(levels) > 2 and not is_category:
            few = len(levels) <= _MOST_CATEGORIES and not (levels % 1).any()
            kind = "categorical" if few else "normal"
            self.notes.append(
                information(
                    f"{self.place} takes '{self.column}', which has {len(levels):,} values, as {kind}. "
                    "Set its `type` to confirm or change that."
                )
            )
        if kind != "normal" and len(levels) > 100:
            raise InputError(
                f"'{self.column}' has {len(levels):,} levels. Group them, or set type = 'normal'."
            )
        return "normal" if kind == "normal" else "multinomial"
