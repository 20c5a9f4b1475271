"""An entry of `weights`: its keys, and what is settled about it once for a study."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.split import FIRST_PIECE, reads_start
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
    column: str | None = None
    model: str | None = None
    numerator: str | None = None
    type: Literal["binary", "absorbing", "categorical", "normal"] | None = None
    where: str | None = None
    by: Columns = []
    truncate: Quantiles | None = None
    estimand: Literal["everybody", "exposed"] = "everybody"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.column is not None:
            if others := self.model_fields_set - {"column"}:
                raise ValueError(f"a `column` of weights is taken as it is. Remove `{min(others)}`.")
            return self
        if (self.exposure is None) == (self.censoring is None):
            raise ValueError(
                "name one column, as either `exposure` or `censoring`, or as a `column` of weights."
            )
        if self.model is None:
            raise ValueError("`model` is missing. Add the formula for this column's probability.")
        if self.estimand == "exposed" and (
            self.censoring or self.numerator or self.type not in (None, "binary")
        ):
            raise ValueError('estimand = "exposed" is for a binary `exposure`, with no `numerator`.')
        if self.censoring is not None and self.type is not None:
            raise ValueError("`type` is for an exposure. Remove it.")
        return self


class WeightEntry:
    """One entry of `weights`, checked. `fix` then settles what depends on the data."""

    def __init__(self, options: WeightOptions, place: str, layout: Layout, terms: Mapping[str, str]) -> None:
        scope = layout.scope
        self.options = options
        self.place = place
        self.censoring = options.censoring is not None
        self.column = options.censoring or options.exposure or ""
        with located(place):
            for name in (self.column, *options.by):
                scope.labels(name)
            if self.censoring or options.type in ("normal", "absorbing"):
                scope.require_number(self.column)
        self.where = self._rows_it_applies_to(layout)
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

    def _rows_it_applies_to(self, layout: Layout) -> Expression | None:
        conditions: list[Expression] = []
        if self.options.type == "absorbing":
            conditions.append(Call("==", (previous(Name(self.column)), Number(0))))
        if layout.split and not self.censoring and not reads_start(Name(self.column), layout):
            conditions.append(Name(FIRST_PIECE))  # splitting a spell does not decide its exposure anew
        with located(f"{self.place}.where"):
            conditions += filter(None, [condition(self.options.where, layout.scope)])
        return reduce(lambda a, b: Call("and", (a, b)), conditions) if conditions else None

    @property
    def is_for_the_exposed(self) -> bool:
        return self.options.estimand == "exposed"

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
        if self.is_for_the_exposed:
            with located(f"{self.place}.estimand"):
                cohort.scope.require_number(self.column)
                cohort.binary(self.column, rows)
                cohort.refuse(
                    rows[1:][np.diff(cohort.person[rows]) == 0],
                    "the effect in the exposed is that of one decision, but a person is weighted again",
                    "Give this entry a `where` that holds on first rows alone.",
                )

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


def compile_weights(
    weights: Sequence[WeightOptions], layout: Layout, terms: Mapping[str, str]
) -> tuple[list[WeightEntry], list[str]]:
    """The entries that are fitted, and the columns that hold weights already."""
    entries = []
    given: list[str] = []
    for k, options in enumerate(weights, 1):
        if options.column is None:
            entries.append(WeightEntry(options, f"weights[{k}]", layout, terms))
            continue
        with located(f"weights[{k}].column"):
            layout.scope.require_number(options.column)
            if options.column in (layout.sampling_weight, *given):
                raise InputError(
                    f"'{options.column}' weights this analysis already, and would count twice. Remove it."
                )
        given.append(options.column)
    return entries, given


def given_weights(columns: Sequence[str], cohort: Cohort, rows: Ints) -> Floats:
    """The product of the columns that hold weights already."""
    product = np.ones(len(rows))
    for name in columns:
        with located("weights"):
            values = cohort.known(Name(name), rows, name, "or set complete_cases = true")
            cohort.refuse(rows[values < 0], f"'{name}' is negative", "Correct it.")
        product *= values
    if not product.any():
        raise InputError(f"weights: '{columns[0]}' is 0 on every row used. Check the column.")
    return product
