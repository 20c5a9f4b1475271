"""Thresholds on a time that is known only by the band that it is in."""

from collections.abc import Collection, Iterable

from cohortq.language.factors import Factor
from cohortq.language.tree import Call, Expression, Name, Number, walk

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def misplaced_threshold(
    name: str, breaks: Collection[float], trees: Iterable[Expression], factors: Iterable[Factor] = ()
) -> float | None:
    """`name` stands for the start of its band. So only `name >= b` and `name < b`, at a break b, mean what they say."""
    for factor in factors:
        if factor.kind == "cut" and factor.tree == Name(name):
            for point in (point for point in factor.points if point not in breaks):
                return point
    for node in (node for tree in trees for node in walk(tree)):
        if not isinstance(node, Call) or node.function not in _MIRRORED or Name(name) not in node.arguments:
            continue
        is_on_the_left = node.arguments[0] == Name(name)
        test = node.function if is_on_the_left else _MIRRORED[node.function]
        other = node.arguments[is_on_the_left]
        if isinstance(other, Number) and other.value and (test in (">", "<=") or other.value not in breaks):
            return other.value
    return None
