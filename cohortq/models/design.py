"""A formula with its levels and knots fixed, which makes design matrices from any cohort of the same columns."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import chain, product

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.blocks import blocks_of, is_large
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError
from cohortq.kernels.matrix import Matrix, by_person, by_person_in_pieces
from cohortq.language.factors import Basis, Factor, fix_basis, total
from cohortq.language.formula import Formula
from cohortq.language.tree import Call, Expression, Number
from cohortq.models.conditioning import Conditioning, rows_to_judge

INTERCEPT = "Intercept"
_MAX_COLUMNS = 2000
Rewrite = Callable[[Expression], Expression]


class Design:
    def __init__(
        self, formula: Formula, cohort: Cohort, rows: Ints, *, baseline_hazard: bool = False
    ) -> None:
        """With `baseline_hazard`, as in a Cox model, the intercept is implied and has no column."""
        if not formula.terms and not formula.intercept:
            raise InputError("this formula has no terms. Write 1 for an intercept alone.")
        self.formula = formula
        self.intercept = formula.intercept and not baseline_hazard
        self._bases: dict[Factor, Basis] = {}
        judged = rows_to_judge(len(rows))
        values_judged = _numbers_in_blocks(formula, cohort, rows, judged) if is_large(rows) else {}
        for factor in formula.factors:
            if factor in values_judged:
                self._bases[factor] = Basis(factor)
                continue
            values = _values(factor, cohort, rows)
            self._bases[factor] = fix_basis(factor, values, cohort.scope)
            values_judged[factor] = values[judged]
        self._codings = _codings(formula, formula.intercept or baseline_hazard)
        self.constant_factors = [f.source for f, basis in self._bases.items() if not basis.suffixes(False)]
        self._name_terms()
        x = _stacked(
            self._written_columns(values_judged.__getitem__, len(judged)), len(self.terms), len(judged)
        )
        self.conditioning = Conditioning.of(x, intercept=self.intercept, baseline_hazard=baseline_hazard)

    def _name_terms(self) -> None:
        labels = Counter(factor.label for factor in self._bases if factor.kind != "number")
        self.terms = [INTERCEPT] * self.intercept
        self.groups: dict[
            str, range
        ] = {}  # the columns of each term as written, such as all levels of a category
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
            first = len(self.terms)
            self.terms += [":".join(names) for names in product(*parts)]
            name = ":".join(f.source if labels[f.label] > 1 else f.label for f, _ in coding)
            self.groups[name] = range(first, len(self.terms))

    def _written_columns(self, values: Callable[[Factor], Floats], size: int) -> Iterator[Floats]:
        if self.intercept:
            yield np.ones(size)
        for coding in self._codings:
            parts = [self._bases[f].columns(values(f), every) for f, every in coding]
            for columns in product(*parts):
                yield np.asarray(reduce(np.multiply, columns), dtype=float)

    def _columns(
        self, cohort: Cohort, rows: Ints, as_written: bool = False, rewritten: Rewrite | None = None
    ) -> Iterator[Floats]:
        def values(factor: Factor) -> Floats:
            return _values(
                factor if rewritten is None else replace(factor, tree=rewritten(factor.tree)), cohort, rows
            )

        columns = self._written_columns(values, len(rows))
        if self.conditioning is None or as_written:
            return columns
        return self.conditioning.columns(columns, _combined_columns)

    def matrix(
        self, cohort: Cohort, rows: Ints, *, as_written: bool = False, rewritten: Rewrite | None = None
    ) -> Floats:
        """(terms, rows), newly made: the columns that are fitted, or those of the formula `as_written`.

        Each factor's expression may first be `rewritten`.
        """
        return _stacked(self._columns(cohort, rows, as_written, rewritten), len(self.terms), len(rows))

    def partial_matrix(self, cohort: Cohort, rows: Ints, is_taken: Callable[[Factor], bool]) -> Floats:
        """(terms, rows): each of the formula's columns, as the product of only some of its factors."""
        ones = np.ones(len(rows))

        def columns_of(factor: Factor, every: bool) -> list[Floats]:
            basis = self._bases[factor]
            if is_taken(factor):
                return basis.columns(_values(factor, cohort, rows), every)
            return [ones] * len(basis.suffixes(every))

        parts = (product(*(columns_of(*pair) for pair in coding)) for coding in self._codings)
        columns = (reduce(np.multiply, factors) for part in parts for factors in part)
        return _stacked(chain([ones] * self.intercept, columns), len(self.terms), len(rows))

    def columns_with(self, is_wanted: Callable[[Factor], bool]) -> Flags:
        """Which columns have such a factor."""
        flags = [False] * self.intercept
        for coding in self._codings:
            count = math.prod(len(self._bases[factor].suffixes(every)) for factor, every in coding)
            flags += [any(is_wanted(factor) for factor, _ in coding)] * count
        return np.array(flags)

    @property
    def mixtures(self) -> Floats:
        """Row j says how the coefficient of the formula's term j is made of those that are fitted."""
        return np.eye(len(self.terms)) if self.conditioning is None else self.conditioning.mixtures

    def by_person(self, cohort: Cohort, rows: Ints) -> Matrix:
        """The same, without ever holding a person's fixed columns on all their rows."""
        if is_large(rows):
            with suppress(InputError):  # which would count the bad rows of one block only
                return self._by_person_in_blocks(cohort, rows)
        return by_person(self._columns(cohort, rows), len(self.terms), cohort.person[rows])

    def _by_person_in_blocks(self, cohort: Cohort, rows: Ints) -> Matrix:
        def pieces() -> Iterator[tuple[list[Floats], Ints]]:
            for block in blocks_of(cohort, rows):
                yield list(self._columns(block.cohort, block.rows)), block.cohort.person[block.rows]

        return by_person_in_pieces(pieces, len(self.terms), len(rows))

    def some_columns(self, cohort: Cohort, rows: Ints, wanted: Ints) -> Floats:
        """matrix(...)[wanted], for rising positions. A term that has none of them is not computed."""
        if self.conditioning is not None:  # a column may be mixed with any before it
            return self.matrix(cohort, rows)[wanted]
        out = np.empty((len(wanted), len(rows)))
        out[wanted < self.intercept] = 1.0
        places = {column: k for k, column in enumerate(wanted.tolist())}
        first = int(self.intercept)
        for coding in self._codings:
            of_term = range(
                first, first + math.prod(len(self._bases[f].suffixes(every)) for f, every in coding)
            )
            first = of_term.stop
            if not places.keys().isdisjoint(of_term):
                parts = [self._bases[f].columns(_values(f, cohort, rows), every) for f, every in coding]
                for j, columns in zip(of_term, product(*parts), strict=True):
                    if j in places:
                        out[places[j]] = reduce(np.multiply, columns)
        return out

    def trees(self) -> list[Expression]:
        """The columns of `matrix`, as expressions."""
        parts = ([self._bases[f].trees(every) for f, every in coding] for coding in self._codings)
        columns = [
            reduce(lambda a, b: Call("*", (a, b)), factors) for part in parts for factors in product(*part)
        ]
        columns = [Number(1), *columns] if self.intercept else columns
        return (
            columns
            if self.conditioning is None
            else list(self.conditioning.columns(columns, _combined_trees))
        )

    def unknown_levels(self) -> list[Expression]:
        """For each category, the condition that it has none of the levels that were fixed."""
        return [Call("not", (total(basis.trees(True)),)) for f, basis in self._bases.items() if f.categorical]


def _stacked(columns: Iterable[Floats], count: int, size: int) -> Floats:
    out = np.empty((count, size))
    for j, column in enumerate(columns):
        out[j] = column
    return out


def _combined_columns(constant: float, parts: list[tuple[float, Floats]]) -> Floats:
    return reduce(np.add, (multiple * column for multiple, column in parts)) + constant


def _combined_trees(constant: float, parts: list[tuple[float, Expression]]) -> Expression:
    products: list[Expression] = [Call("*", (Number(multiple), tree)) for multiple, tree in parts]
    return reduce(lambda a, b: Call("+", (a, b)), [*products, Number(constant)])


def _values(factor: Factor, cohort: Cohort, rows: Ints) -> Floats:
    return cohort.known(factor.tree, rows, factor.source, "or set complete_cases = true")


def _numbers_in_blocks(formula: Formula, cohort: Cohort, rows: Ints, judged: Ints) -> dict[Factor, Floats]:
    """The `judged` values of the factors that have no levels or knots to find. None of them, if any has a bad value."""
    pieces: dict[Factor, list[Floats]] = {factor: [] for factor in formula.factors if factor.kind == "number"}
    for block in blocks_of(cohort, rows):
        within = judged[(judged >= block.positions.start) & (judged < block.positions.stop)]
        for factor, of_factor in pieces.items():
            try:
                of_factor.append(_values(factor, block.cohort, block.rows)[within - block.positions.start])
            except InputError:  # it counts the bad rows of one block only
                return {}
    return {factor: np.concatenate(of_factor) for factor, of_factor in pieces.items()}


def _codings(formula: Formula, intercept: bool) -> list[list[tuple[Factor, bool]]]:
    """R's rule: a category leaves out its reference level only if the term without it is in the model too."""
    present: set[frozenset[Factor]] = {frozenset()} if intercept else set()
    codings = []
    for term in formula.terms:
        codings.append([(factor, frozenset(term) - {factor} not in present) for factor in term])
        present.add(frozenset(term))
        present.update(frozenset(term) - {factor} for factor in term if factor.categorical)
    return codings
