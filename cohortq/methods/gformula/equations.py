"""The model of one variable or outcome: its formulas, the rows that it is fitted on, and what it regresses."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import compile_setting
from cohortq.errors import EstimationError, InputError, counted, located, shown
from cohortq.language.checker import condition, number
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import Formula, compile_formula
from cohortq.language.parser import parse
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.methods.gformula.options import (
    CONTINUOUS,
    ModelOptions,
    OutcomeOptions,
    VariableInstead,
    VariableOptions,
)
from cohortq.models.design import Design
from cohortq.models.regression import Family
from cohortq.spec.schema import validated

_MOST_LEVELS = 100


class Part(NamedTuple):
    """One regression. A zero-inflated variable has two: whether there is any, and then how much."""

    family: Family
    rows: Ints
    y: Floats


class Equation:
    def __init__(
        self, given: ModelOptions, scope: Scope, terms: Mapping[str, str], place: str | None = None
    ) -> None:
        self.at = given.at if isinstance(given, OutcomeOptions) else None  # when it is measured, if only once
        self.outcome = isinstance(given, OutcomeOptions)
        self.options = options = _as_variable(given)
        self.name = options.name
        self.kind = options.type
        self.place = place or f"{'outcomes' if self.outcome else 'variables'}.{self.name}"
        self.previous = Call("lag", (Name(self.name), Number(1), Number(0)))
        self.sources = list(dict.fromkeys(filter(None, (options.model, *(options.candidates or ())))))
        with located(self.place):
            (scope.labels if self.kind in ("categorical", None) else scope.require_number)(self.name)
            for name in options.by:
                scope.labels(name)
        self.text = scope.columns[self.name] is not None
        with located(f"{self.place}.where"):
            self.where = condition(options.where, scope)
        self.otherwise: Expression = Number(0)
        if self.kind is None or self.where is not None:
            key, setting = ("value", options.value) if self.kind is None else ("otherwise", options.otherwise)
            with located(f"{self.place}.{key}"):
                self.otherwise = compile_setting(self.name, setting or 0, scope)
        self.formulas = [self._formulas(source, scope, terms) for source in self.sources]  # of each candidate
        self.alternatives = [
            self._alternative(k, instead, scope, terms) for k, instead in enumerate(options.instead, 1)
        ]
        self.designs: list[list[Design]] = []
        self.levels: Floats = np.empty(0)

    def _formulas(self, source: str, scope: Scope, terms: Mapping[str, str]) -> list[Formula]:
        """Of each part."""
        options = self.options
        texts = [options.zero_model or source, source] if self.kind == "zero_inflated" else [source]
        with located(f"{self.place}.{'candidates' if options.candidates else 'model'}"):
            return [compile_formula(text, scope, terms) for text in texts]

    def _alternative(
        self, k: int, instead: VariableInstead, scope: Scope, terms: Mapping[str, str]
    ) -> "Alternative":
        place = f"{self.place}.instead[{k}]"
        if instead.type and self.kind not in CONTINUOUS:
            raise InputError(
                f"{place}.type: only a continuous variable can differ in its type. Remove this key."
            )
        inherited = self.options.model_dump(
            exclude_none=True, exclude={"candidates", "instead", "zero_model"}
        )
        if instead.type not in (None, self.kind):
            inherited = {key: value for key, value in inherited.items() if key not in ("lower", "upper")}
        options = validated(
            VariableOptions, inherited | instead.model_dump(exclude_none=True, exclude={"when"}), place
        )
        equation = Equation(options, scope, terms, place)
        equation.outcome = self.outcome
        equation.at = self.at
        with located(f"{place}.when"):
            return Alternative(number(parse(instead.when), scope), equation)

    @property
    def forms(self) -> list["Equation"]:
        """Its alternatives, and last itself. A row belongs to the first whose `when` holds."""
        return [*(alternative.equation for alternative in self.alternatives), self]

    @property
    def is_event(self) -> bool:
        return self.outcome and self.at is None

    @property
    def covariates(self) -> list[Expression]:
        """Of its own model, under any candidate."""
        return [factor.tree for parts in self.formulas for formula in parts for factor in formula.factors]

    @property
    def trees(self) -> list[Expression]:
        """All that it reads."""
        factors = [tree for form in reversed(self.forms) for tree in form.covariates]
        whens = [alternative.when for alternative in self.alternatives]
        return [*factors, *whens, *filter(None, (self.where, self.otherwise))]

    def fix(self, cohort: Cohort, rows: Mapping[str, Ints]) -> None:
        """Settle the levels and knots. `rows` are those of each form, by its place."""
        if self.kind is None:
            return
        if self.kind == "categorical":
            with located(self.place):
                levels = np.unique(
                    self._values(cohort, np.concatenate([rows[form.place] for form in self.forms]))
                )
                if not 2 <= len(levels) <= _MOST_LEVELS:
                    raise InputError(
                        f"it has {counted(len(levels), 'level')}, and needs 2 to {_MOST_LEVELS}."
                    )
            for form in self.forms:
                form.levels = levels
        for form in self.forms:
            with located(form.place):
                parts = form.parts(cohort, rows[form.place])
                form.designs = [
                    [
                        Design(formula, cohort, part.rows)
                        for formula, part in zip(of_candidate, parts, strict=True)
                    ]
                    for of_candidate in form.formulas
                ]

    def rows(
        self, cohort: Cohort, eligible: Ints, complete_cases: bool, notes: list[Note]
    ) -> dict[str, Ints]:
        """Those of the eligible rows that each form is fitted on, by its place."""
        left = self._modelled(cohort, eligible, complete_cases, notes)
        fitted = {}
        for when, form in self.alternatives:
            with located(form.place):
                left = self._complete(cohort, left, [when], notes) if complete_cases else left
                holds = cohort.holds(when, left, "when")
            fitted[form.place] = left[holds]
            left = left[~holds]
        fitted[self.place] = left
        for form in self.forms:
            with located(form.place):
                if complete_cases:
                    needs = [Name(self.name), *form.covariates]
                    fitted[form.place] = form._complete(cohort, fitted[form.place], needs, notes)
                if not len(fitted[form.place]) and self.kind is not None:
                    mend = (
                        "Check each `when`"
                        if self.alternatives
                        else "Widen its `where`, or check `first_period`"
                    )
                    raise InputError(f"no rows are left to fit it on. {mend}.")
        return fitted

    def _modelled(self, cohort: Cohort, eligible: Ints, complete_cases: bool, notes: list[Note]) -> Ints:
        """The rows on which it is drawn, and not set."""
        with located(self.place):
            rows = eligible
            if self.kind == "absorbing":
                before = evaluate(self.previous, cohort)[rows]
                now = cohort[self.name][rows]
                cohort.refuse(
                    rows[(before == 1) & (now == 0)], "it goes back from 1 to 0", "Use the type 'binary'."
                )
                if not complete_cases:
                    cohort.known(self.previous, rows, f"lag({self.name})", "or set complete_cases = true")
                rows = rows[before == 0]
            if complete_cases and self.where is not None:
                rows = self._complete(cohort, rows, [self.where], notes)
            drawn = cohort.holds(self.where, rows, "where") & (self.kind is not None)
            self._compare(cohort, rows[~drawn], notes)
        return rows if drawn.all() else rows[drawn]

    def _complete(self, cohort: Cohort, rows: Ints, needs: list[Expression], notes: list[Note]) -> Ints:
        missing = np.zeros(len(rows), dtype=bool)
        for tree in dict.fromkeys(needs):
            missing |= cohort.missing(tree, rows)
        if missing.any():
            notes.append(
                warning(
                    f"complete cases: {self.place} leaves out {counted(missing.sum(), 'row')} of {len(rows):,}."
                )
            )
        return rows[~missing]

    def _compare(self, cohort: Cohort, rows: Ints, notes: list[Note]) -> None:
        """Where the variable is set and not drawn, the data should agree."""
        if len(rows):
            gap = np.abs(cohort[self.name][rows] - (stated := evaluate(self.otherwise, cohort)[rows]))
            if wrong := np.count_nonzero(gap > 1e-6 * np.maximum(np.abs(stated), 1)):
                key = "0" if self.outcome else "its `value`" if self.kind is None else "its `otherwise`"
                notes.append(
                    warning(
                        f"'{self.name}' differs from {key} on {wrong:,} of the {counted(len(rows), 'row')} where it is "
                        "not modelled, as when people return to work. That never happens in the simulation: "
                        "to allow it, widen `where`."
                    )
                )

    def _values(self, cohort: Cohort, rows: Ints) -> Floats:
        return cohort.known(Name(self.name), rows, self.name, "or set complete_cases = true")

    def parts(self, cohort: Cohort, rows: Ints) -> list[Part]:
        y = self._values(cohort, rows)
        kind = self.kind
        options = self.options

        def refuse(bad: np.ndarray, fault: str, mend: str) -> None:
            cohort.refuse(rows[bad], f"'{self.name}' is {fault}", mend)

        if kind in ("binary", "absorbing"):
            return [Part("logistic", rows, cohort.binary(self.name, rows))]
        if kind == "categorical":
            if not np.isin(y, self.levels).all():
                raise EstimationError(f"'{self.name}' has a level that the data which fixed its levels lack.")
            return [Part("multinomial", rows, np.searchsorted(self.levels, y).astype(float))]
        if kind == "count":
            refuse((y < 0) | (y % 1 != 0), "not a count", "Use another type.")
            return [Part("poisson", rows, y)]
        if kind == "lognormal":
            refuse(
                y <= 0, "0 or less", "A lognormal model needs more: add a `where`, or use 'zero_inflated'."
            )
            return [Part("normal", rows, np.log(y))]
        if kind == "zero_inflated":
            refuse(y < 0, "negative", "Use another type.")
            if not y.any():
                raise EstimationError(f"'{self.name}' is always 0 in the rows used.")
            return [
                Part("logistic", rows, (y > 0).astype(float)),
                Part("normal", rows[y > 0], np.log(y[y > 0])),
            ]
        if options.lower is not None:
            refuse(y < options.lower, f"below {shown(options.lower)}", "Correct `lower`.")
        if options.upper is not None:
            refuse(y > options.upper, f"above {shown(options.upper)}", "Correct `upper`.")
        return [Part("normal", rows, y)]


class Alternative(NamedTuple):
    when: Expression
    equation: Equation


def _as_variable(given: ModelOptions) -> VariableOptions:
    """An outcome is fitted as a variable is. An event is a binary one."""
    if isinstance(given, VariableOptions):
        return given
    keys = given.model_dump(exclude={"at"})
    return VariableOptions.model_validate(keys | {"type": keys["type"] or "binary"})
