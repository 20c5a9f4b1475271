"""The nodes of an expression, and writing one back as text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from cohortq.errors import shown


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Text:
    value: str


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Items:
    items: tuple["Expression", ...]


@dataclass(frozen=True, slots=True)
class Call:
    """A function or an operator."""

    function: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()


Expression = Number | Text | Name | Items | Call

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "in", "not in")
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    "minus": 7,
    "**": 8,
}


def children(node: Expression) -> tuple[Expression, ...]:
    if isinstance(node, Call):
        return node.arguments + tuple(value for _, value in node.keywords)
    return node.items if isinstance(node, Items) else ()


def walk(node: Expression) -> Iterator[Expression]:
    yield node
    for child in children(node):
        yield from walk(child)


def names(node: Expression) -> list[str]:
    """The columns that an expression reads, each once."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def written(node: Expression, context: int = 0) -> str:
    """One spelling for each tree, so that a term's name does not depend on the spaces in a spec."""
    if isinstance(node, Number):
        return shown(node.value)
    if isinstance(node, Text):
        return f'"{node.value}"' if "'" in node.value else f"'{node.value}'"
    if isinstance(node, Name):
        return node.name if re.fullmatch(r"[^\W\d][\w.]*", node.name) else f"`{node.name}`"
    if isinstance(node, Items):
        return f"[{', '.join(map(written, node.items))}]"
    rank = PRECEDENCE.get(node.function)
    if rank is None:
        parts = [*map(written, node.arguments), *(f"{key}={written(value)}" for key, value in node.keywords)]
        return f"{node.function}({', '.join(parts)})"
    left = node.arguments[0]
    right = node.arguments[-1]
    if len(node.arguments) == 1:
        text = ("not " if node.function == "not" else "-") + written(right, rank)
    elif node.function == "**":
        text = f"{written(left, rank + 1)}**{written(right, rank)}"
    else:
        left_rank = rank + (node.function in COMPARISONS)
        text = f"{written(left, left_rank)} {node.function} {written(right, rank + 1)}"
    return f"({text})" if rank < context else text
