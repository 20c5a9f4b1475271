"""Formulas: from text to a list of terms, each a product of factors."""

from collections.abc import Mapping
from dataclasses import dataclass

from cohortq.errors import InputError, located
from cohortq.language.factors import Factor, check_factor
from cohortq.language.parser import Parser
from cohortq.language.scope import Scope
from cohortq.language.tree import Expression, Name, Number

_MAX_TERMS = 2000
_Product = tuple[Expression, ...]  # the intercept is the empty product
_NO_INTERCEPT: _Product = (Number(0),)


@dataclass(frozen=True)
class Formula:
    terms: tuple[tuple[Factor, ...], ...]  # main effects first, then pairs, and so on
    intercept: bool

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def compile_formula(source: str, scope: Scope, named: Mapping[str, str]) -> Formula:
    products = _Reader(source, scope, named, ()).whole()
    terms = [
        tuple(dict.fromkeys(check_factor(factor, scope) for factor in product))
        for product in products
        if product not in ((), _NO_INTERCEPT)
    ]
    return Formula(tuple(sorted(terms, key=len)), _NO_INTERCEPT not in products)


def _distinct(products: list[_Product]) -> list[_Product]:
    first: dict[frozenset[Expression], _Product] = {}
    for product in products:
        first.setdefault(frozenset(product), product)
    return list(first.values())


def _interact(left: list[_Product], right: list[_Product]) -> list[_Product]:
    if len(left) * len(right) > _MAX_TERMS:
        raise InputError(f"this formula has more than {_MAX_TERMS} terms. Use fewer interactions.")
    if _NO_INTERCEPT in left + right:
        raise InputError("'0' and '- 1' remove the intercept, and cannot be part of an interaction.")
    return _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])


class _Reader:
    def __init__(self, source: str, scope: Scope, named: Mapping[str, str], within: tuple[str, ...]) -> None:
        self.parser = Parser(source)
        self.scope = scope
        self.named = named
        self.within = within

    def whole(self) -> list[_Product]:
        products = self._sum()
        self.parser.finish("Terms are joined by + - * and :. Put arithmetic inside I(), as in I(age**2).")
        return products

    def _sum(self) -> list[_Product]:
        with self.parser.nested():
            products = [] if self.parser.symbol() == "-" else self._crossed()
            while self.parser.symbol() in ("+", "-"):
                sign = self.parser.take().text
                more = self._crossed()
                products = _distinct(products + more) if sign == "+" else self._without(products, more)
            return products

    def _without(self, products: list[_Product], removed: list[_Product]) -> list[_Product]:
        present = {frozenset(p) for p in products}
        gone = {frozenset(p) for p in removed}
        if gone - present - {frozenset()}:
            raise InputError(
                f'"{self.parser.source}" removes a term that it does not have. For a difference, write I(a - b).'
            )
        return [p for p in products if frozenset(p) not in gone] + ([_NO_INTERCEPT] if () in removed else [])

    def _crossed(self) -> list[_Product]:
        products = self._interaction()
        while self.parser.accept("*"):
            more = self._interaction()
            products = _distinct(products + more + _interact(products, more))
        return products

    def _interaction(self) -> list[_Product]:
        products = self._factor()
        while self.parser.accept(":"):
            products = _interact(products, self._factor())
        return products

    def _factor(self) -> list[_Product]:
        if self.parser.accept("("):
            products = self._sum()
            if not self.parser.accept(")"):
                self.parser.fail(
                    "Expected ')'. Put arithmetic and comparisons inside I(), as in I(age > 50)."
                )
            return products
        token = self.parser.peek()
        if token.kind == "text" or (token.kind == "number" and token.text not in ("0", "1")):
            self.parser.fail("Put arithmetic inside I(), as in I(2 * age).")
        factor = self.parser.atom()
        if isinstance(factor, Name) and factor.name in self.named:
            return self._expand(factor.name)
        if isinstance(factor, Name) and factor.name not in self.scope.columns:
            nearest = self.scope.advice(factor.name, self.named)
            raise InputError(f"there is no column '{factor.name}'. {nearest}")
        return [()] if factor == Number(1) else [(factor,)]

    def _expand(self, name: str) -> list[_Product]:
        if name in self.scope.columns:
            raise InputError(f"'{name}' is both a column and an entry of [terms]. Rename the entry.")
        if name in self.within:
            raise InputError(f"'{name}' is defined in terms of itself. Remove it from its own definition.")
        with located(f"terms.{name}"):
            products = _Reader(self.named[name], self.scope, self.named, (*self.within, name)).whole()
            for factor in {factor for product in products if product != _NO_INTERCEPT for factor in product}:
                check_factor(factor, self.scope)  # here, so that a mistake names the entry that holds it
            return products
