"""The model of one variable or outcome: its formulas, the rows that it is fitted on, and what it regresses."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.strategies import compile_setting
from cohortq.errors import EstimationError, InputError, counted, located, shown
from cohortq.language.checker import condition
from cohortq.language.evaluate import evaluate
from cohortq.language.formula import Formula, compile_formula
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.methods.gformula.options import OutcomeOptions, VariableOptions
from cohortq.models.design import Design
from cohortq.models.regression import Family

_MOST_LEVELS = 100


class Part(NamedTuple):
    """One regression. A zero-inflated variable has two: whether there is any, and then how much."""

    family: Family
    rows: Ints
    y: Floats


class Equation:
    def __init__(self, given: OutcomeOptions, scope: Scope, terms: Mapping[str, str]) -> None:
        self.outcome = not isinstance(given, VariableOptions)
        self.options = options = (
            given
            if isinstance(given, VariableOptions)
            else VariableOptions(**given.model_dump(), type="binary")
        )
        self.name = options.name
        self.kind = options.type
        self.place = f"{'outcomes' if self.outcome else 'variables'}.{self.name}"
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
        self.formulas: list[list[Formula]] = []  # for each candidate, of each part
        for source in self.sources:
            with located(f"{self.place}.{'candidates' if options.candidates else 'model'}"):
                texts = [options.zero_model or source, source] if self.kind == "zero_inflated" else [source]
                self.formulas.append([compile_formula(text, scope, terms) for text in texts])
        self.designs: list[list[Design]] = []
        self.levels: Floats = np.empty(0)

    @property
    def trees(self) -> list[Expression]:
        """All that it reads."""
        factors = [factor.tree for parts in self.formulas for formula in parts for factor in formula.factors]
        return [*factors, *filter(None, (self.where, self.otherwise))]

    def fix(self, cohort: Cohort, rows: Ints) -> None:
        """Settle the levels and knots."""
        if self.kind is None:
            return
        with located(self.place):
            if self.kind == "categorical":
                self.levels = np.unique(self._values(cohort, rows))
                if not 2 <= len(self.levels) <= _MOST_LEVELS:
                    raise InputError(
                        f"it has {counted(len(self.levels), 'level')}, and needs 2 to {_MOST_LEVELS}."
                    )
            parts = self.parts(cohort, rows)
            self.designs = [
                [
                    Design(formula, cohort, part.rows)
                    for formula, part in zip(candidate_formulas, parts, strict=True)
                ]
                for candidate_formulas in self.formulas
            ]

    def rows(self, cohort: Cohort, eligible: Ints, complete_cases: bool, notes: list[Note]) -> Ints:
        """Those of the eligible rows that the model is fitted on."""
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
            rows = rows if drawn.all() else rows[drawn]
            if complete_cases:
                needs = [
                    factor.tree
                    for candidate_formulas in self.formulas
                    for formula in candidate_formulas
                    for factor in formula.factors
                ]
                rows = self._complete(cohort, rows, [Name(self.name), *needs], notes)
            if not len(rows) and self.kind is not None:
                raise InputError("no rows are left to fit it on. Widen its `where`, or check `first_period`.")
        return rows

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
