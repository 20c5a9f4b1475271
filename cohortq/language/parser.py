"""Text to an expression tree. This checks grammar alone; `checker` checks names and types."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

from cohortq.errors import InputError
from cohortq.language.tree import (
    COMPARISONS,
    PRECEDENCE,
    Call,
    Expression,
    Items,
    Name,
    Number,
    Text,
    children,
)

_MAX_DEPTH = 120
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<symbol>not\s+in\b|(?:and|or|not|in)(?![\w.])|\*\*|//|[=!<>]=|[-+*/%<>()\[\],=:])
      | (?P<name>[^\W\d][\w.]*|`[^`]+`)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<other>\S)""",
    re.VERBOSE,
)
_DATE = re.compile(r"(19|20)\d\d([-/])\d\d?\2\d\d?\b|\d\d?([-/])\d\d?\3(19|20)\d\d\b")
_HINTS = {
    "^": "Write a power as x**2, and in a formula as I(x**2).",
    "~": "Give only the right-hand side of a formula.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    "=": "Compare with ==.",
    "'": "Close the quotation mark.",
    '"': "Close the quotation mark.",
    "in": "Write x in ['a', 'b'].",
    "#": "Write a:b for an interaction, and a * b for one with its main effects.",
    "if": "Write where(condition, a, b).",
}
_CONSTANTS = {"true": 1.0, "True": 1.0, "TRUE": 1.0, "false": 0.0, "False": 0.0, "FALSE": 0.0}


class Token(NamedTuple):
    kind: str
    text: str
    position: int


class Parser:
    def __init__(self, source: str) -> None:
        self.source = " ".join(line.strip() for line in source.strip().splitlines())
        self._tokens = [
            Token(str(match.lastgroup), match.group(), match.start())
            for match in _TOKEN.finditer(self.source)
        ] + [Token("end", "", len(self.source))]
        self._next = self._depth = 0
        for token in self._tokens:
            if token.kind == "number" and (date := _DATE.match(self.source, token.position)):
                raise InputError(
                    f"{date[0]} would be read as arithmetic. Write a date in years: 1 July 2015 is 2015.5."
                )

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._next + ahead, len(self._tokens) - 1)]

    def symbol(self) -> str:
        """The next token, if it is an operator or a bracket."""
        return " ".join(self.peek().text.split()) if self.peek().kind == "symbol" else ""

    def take(self) -> Token:
        self._next += 1
        return self.peek(-1)

    def accept(self, symbol: str) -> bool:
        return self.symbol() == symbol and bool(self.take())

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(f"Expected '{symbol}'.")

    def finish(self, hint: str) -> None:
        if self.peek().kind != "end":
            self.fail(hint)

    def fail(self, hint: str) -> NoReturn:
        token = self.peek()
        start = max(0, token.position - 60)
        excerpt = ("..." if start else "") + self.source[start : token.position + 60]
        fault = "ends too early" if token.kind == "end" else f"cannot have '{token.text}' at character"
        place = "" if token.kind == "end" else f" {token.position + 1}"
        raise InputError(f'"{excerpt}" {fault}{place}. {_HINTS.get(token.text, hint)}')

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            self._too_deep()
        yield
        self._depth -= 1

    def _too_deep(self) -> NoReturn:
        raise InputError(f'"{self.source[:40]}..." is nested too deeply. Split it into derived columns.')

    def expression(self, above: int = 0) -> Expression:
        """Read operators that bind more tightly than `above`."""
        with self.nested():
            left = self._operand()
            while (operator := self.symbol()) != "not" and PRECEDENCE.get(operator, 0) > above:
                if operator in COMPARISONS:
                    left = self._comparisons(left)
                else:
                    self.take()
                    rank = PRECEDENCE[operator]
                    left = Call(operator, (left, self.expression(rank - (operator == "**"))))
                if _height(left) > _MAX_DEPTH:
                    self._too_deep()
            return left

    def _comparisons(self, left: Expression) -> Expression:
        """a < b <= c means a < b and b <= c."""
        chain: Expression | None = None
        while (operator := self.symbol()) in COMPARISONS:
            self.take()
            right = self.expression(PRECEDENCE[operator])
            link = Call(operator, (left, right))
            chain = link if chain is None else Call("and", (chain, link))
            left = right
        return chain or left

    def _operand(self) -> Expression:
        if self.accept("not"):
            return Call("not", (self.expression(PRECEDENCE["not"]),))
        if self.accept("+"):
            return self.expression(PRECEDENCE["minus"])
        if self.accept("-"):
            operand = self.expression(PRECEDENCE["minus"])
            return Number(-operand.value) if isinstance(operand, Number) else Call("minus", (operand,))
        if self.accept("["):
            return Items(self._list("]"))
        if self.accept("("):
            first = self.expression()
            if self.accept(","):
                return Items((first, *self._list(")")))
            self.expect(")")
            return first
        return self.atom()

    def atom(self) -> Expression:
        """A number, text, column or function call."""
        kind, text, _ = self.peek()
        if kind not in ("number", "text", "name"):
            self.fail("Expected a column, a number or a function.")
        if kind == "number" and not math.isfinite(float(text.replace("_", ""))):
            self.fail("That number is too large.")
        self.take()
        if kind == "number":
            return Number(float(text.replace("_", "")))
        if kind == "text":
            return Text(text[1:-1])
        if text.startswith("`"):
            return Name(text[1:-1])
        if self.accept("("):
            return self._call(text)
        return Number(_CONSTANTS[text]) if text in _CONSTANTS else Name(text)

    def _list(self, closing: str) -> tuple[Expression, ...]:
        items = []
        while not self.accept(closing):
            items.append(self.expression())
            if self.symbol() != closing and not self.accept(","):
                self.fail(f"Expected ',' or '{closing}'.")
        return tuple(items)

    def _call(self, function: str) -> Call:
        if function == "minus":  # the tree's own name for a leading minus sign
            raise InputError("there is no function 'minus'. Write a minus sign.")
        arguments = []
        keywords = []
        while not self.accept(")"):
            if self.peek().kind == "name" and self.peek(1).text == "=":
                key = self.take().text
                _ = self.take()
                keywords.append((key, self.expression()))
            elif keywords:
                self.fail("Put named arguments last.")
            else:
                arguments.append(self.expression())
            if self.symbol() != ")" and not self.accept(","):
                self.fail("Expected ',' or ')'.")
        return Call(function, tuple(arguments), tuple(keywords))


def _height(node: Expression) -> int:
    level = [node]
    height = 0
    while level:
        level = [child for parent in level for child in children(parent)]
        height = height + 1
    return height


def parse(source: str) -> Expression:
    parser = Parser(source)
    tree = parser.expression()
    parser.finish("Expected an operator.")
    return tree
