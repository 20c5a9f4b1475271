"""A formula with its levels and knots fixed, which makes design matrices from any cohort of the same columns."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError
from cohortq.kernels.matrix import Matrix, by_person
from cohortq.language.factors import Factor, fix_basis, total
from cohortq.language.formula import Formula
from cohortq.language.tree import Call, Expression, Number

INTERCEPT = "Intercept"
_MAX_COLUMNS = 2000


class Design:
    def __init__(
        self, formula: Formula, cohort: Cohort, rows: Ints, *, baseline_hazard: bool = False
    ) -> None:
        """With `baseline_hazard`, as in a Cox model, the intercept is implied and has no column."""
        if not formula.terms and not formula.intercept:
            raise InputError("this formula has no terms. Write 1 for an intercept alone.")
        self.formula = formula
        self.intercept = formula.intercept and not baseline_hazard
        self._bases = {
            factor: fix_basis(factor, _values(factor, cohort, rows), cohort.scope)
            for factor in formula.factors
        }
        self._codings = _codings(formula, formula.intercept or baseline_hazard)
        labels = Counter(factor.label for factor in self._bases if factor.kind != "number")
        self.terms = [INTERCEPT] * self.intercept
        self.constant_factors = [f.source for f, basis in self._bases.items() if not basis.suffixes(False)]
        for coding in self._codings:
            parts = [
                [
                    (f.source if labels[f.label] > 1 else f.label) + end
                    for end in self._bases[f].suffixes(every)
                ]
                for f, every in coding
            ]
            if len(self.terms) + np.prod([float(len(part)) for part in parts]) > _MAX_COLUMNS:
                raise InputError(f"this formula makes more than {_MAX_COLUMNS} columns. Use fewer levels.")
            self.terms += [":".join(names) for names in product(*parts)]

    def _columns(self, cohort: Cohort, rows: Ints) -> Iterator[Floats]:
        if self.intercept:
            yield np.ones(len(rows))
        for coding in self._codings:
            parts = [self._bases[f].columns(_values(f, cohort, rows), every) for f, every in coding]
            for columns in product(*parts):
                yield np.asarray(reduce(np.multiply, columns), dtype=float)

    def matrix(self, cohort: Cohort, rows: Ints) -> Floats:
        """(terms, rows), newly made."""
        out = np.empty((len(self.terms), len(rows)))
        for j, column in enumerate(self._columns(cohort, rows)):
            out[j] = column
        return out

    def by_person(self, cohort: Cohort, rows: Ints) -> Matrix:
        """The same, without ever holding a person's fixed columns on all their rows."""
        return by_person(self._columns(cohort, rows), len(self.terms), cohort.person[rows])

    def trees(self) -> list[Expression]:
        """The columns of `matrix`, as expressions."""
        parts = ([self._bases[f].trees(every) for f, every in coding] for coding in self._codings)
        columns = [reduce(lambda a, b: Call("*", (a, b)), own) for part in parts for own in product(*part)]
        return [Number(1), *columns] if self.intercept else columns

    def unknown_levels(self) -> list[Expression]:
        """For each category, the condition that it has none of the levels that were fixed."""
        return [Call("not", (total(basis.trees(True)),)) for f, basis in self._bases.items() if f.categorical]


def _values(factor: Factor, cohort: Cohort, rows: Ints) -> Floats:
    return cohort.known(factor.tree, rows, factor.source, "or set complete_cases = true")


def _codings(formula: Formula, intercept: bool) -> list[list[tuple[Factor, bool]]]:
    """R's rule: a category leaves out its reference level only if the term without it is in the model too."""
    present: set[frozenset[Factor]] = {frozenset()} if intercept else set()
    codings = []
    for term in formula.terms:
        codings.append([(factor, frozenset(term) - {factor} not in present) for factor in term])
        present.add(frozenset(term))
        present.update(frozenset(term) - {factor} for factor in term if factor.categorical)
    return codings
