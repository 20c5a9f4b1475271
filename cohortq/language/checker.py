"""Check a parsed tree against a scope.

A checked tree holds only numbers, known columns and known functions with all their arguments in order. Text has
become its code, and `in` a chain of comparisons.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from cohortq.errors import InputError, suggest
from cohortq.language.parser import parse
from cohortq.language.scope import Labels, Scope
from cohortq.language.tree import PRECEDENCE, Call, Expression, Items, Name, Number, Text, written

Signature = Mapping[str, Expression | None]  # each argument's default

_X: Signature = {"x": None}
HISTORIES: dict[str, Signature] = {
    "lag": {"x": None, "k": Number(1), "fill": Number(0)},
    "cum": {"x": None, "lag": Number(0)},
    "cummean": {"x": None, "lag": Number(0)},
    "window": {"x": None, "a": None, "b": None},
    "ever": _X,
    "first": _X,
    "since": _X,
}
_FUNCTIONS: dict[str, Signature] = {
    **dict.fromkeys(("log", "exp", "sqrt", "abs", "floor", "expit", "isna"), _X),
    "where": {"condition": None, "a": None, "b": None},
    "min": {"a": None, "b": None},
    "max": {"a": None, "b": None},
    **HISTORIES,
}
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "relevel"), "Write C(x), or C(x, ref='level')."),
    **dict.fromkeys(("ns", "bs", "s", "pspline"), "For a spline, write rcs(x, 4)."),
    **dict.fromkeys(("mean", "sd", "median", "scale"), "Write the number itself."),
    "poly": "Write x + I(x**2).",
    "strata": "Use the analysis's key `strata`.",
    "cluster": "Set robust = true, which clusters on the id.",
    "ifelse": "Write where(condition, a, b).",
    "is.na": "Write isna(x).",
    "c": "Write a list as [1, 2].",
}
# Columns of these words are read as 1 and 0, so the words must compare equal to them.
YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


class Checked(NamedTuple):
    tree: Expression
    labels: Labels | None = None  # the possible values, if the result is text


def arguments_of(call: Call, signature: Signature) -> list[Expression]:
    usage = f"Write {call.function}({', '.join(signature)})."
    if len(call.arguments) > len(signature):
        raise InputError(f"{written(call)} has too many arguments. {usage}")
    given = dict(zip(signature, call.arguments, strict=False))
    for key, value in call.keywords:
        if key not in signature or key in given:
            raise InputError(f"{written(call)} cannot take '{key}' there. {usage}")
        given[key] = value
    found = [given.get(key, default) for key, default in signature.items()]
    if None in found:
        raise InputError(f"{written(call)} lacks an argument. {usage}")
    return [argument for argument in found if argument is not None]


def check(node: Expression, scope: Scope) -> Checked:
    if isinstance(node, Number):
        return Checked(node)
    if isinstance(node, Text):
        return Checked(Number(scope.vocabulary.code(node.value)), frozenset([node.value]))
    if isinstance(node, Name):
        return Checked(node, scope.labels(node.name))
    if isinstance(node, Items):
        raise InputError(f"the list {written(node)} can only follow 'in'.")
    if node.function in ("in", "not in"):
        return Checked(_membership(node, scope))
    if node.function in ("==", "!="):
        return Checked(_equality(node, scope))
    if node.function in PRECEDENCE:
        return Checked(Call(node.function, tuple(number(part, scope) for part in node.arguments)))
    return _function(node, scope)


def number(node: Expression, scope: Scope) -> Expression:
    tree, labels = check(node, scope)
    if labels:
        raise InputError(f"{written(node)} is text (such as '{min(labels)}'), but a number is needed here.")
    return tree


def condition(source: str | None, scope: Scope) -> Expression | None:
    return None if source is None else number(parse(source), scope)


def _equality(node: Call, scope: Scope) -> Expression:
    sides = [check(part, scope) for part in node.arguments]
    for this, (part, other) in enumerate(zip(node.arguments, sides[::-1], strict=True)):
        if not isinstance(part, Text):
            continue
        if other.labels is None and part.value.casefold() in YES_NO:
            sides[this] = Checked(Number(YES_NO[part.value.casefold()]))
        elif other.labels is not None and part.value not in other.labels:
            name = written(node.arguments[1 - this])
            raise InputError(f"{name} is never '{part.value}'. {suggest(part.value, sorted(other.labels))}")
    if (sides[0].labels is None) != (sides[1].labels is None):
        raise InputError(f"{written(node)} compares text with a number. Put text in quotes, and only text.")
    return Call(node.function, (sides[0].tree, sides[1].tree))


def _membership(node: Call, scope: Scope) -> Expression:
    subject, options = node.arguments
    if not isinstance(options, Items) or not options.items:
        raise InputError(f"{written(node)}: 'in' needs a list, such as [1, 2].")
    tests = [_equality(Call("==", (subject, item)), scope) for item in options.items]
    while len(tests) > 1:  # in pairs, so that a long list makes a shallow tree
        pairs = [tests[k : k + 2] for k in range(0, len(tests), 2)]
        tests = [Call("or", tuple(pair)) if len(pair) == 2 else pair[0] for pair in pairs]
    return tests[0] if node.function == "in" else Call("not", (tests[0],))


def _function(node: Call, scope: Scope) -> Checked:
    name = node.function
    if name in ("I", "C", "cut", "rcs"):
        raise InputError(f"{name}() can only be a term of a formula, not part of an expression.")
    if name == "random":
        if not scope.random or node.arguments or node.keywords:
            raise InputError(
                "random() takes no arguments, and is for the rules of a g-formula, outside any history."
            )
        return Checked(node)
    if name not in _FUNCTIONS:
        advice = _FROM_R.get(name) or suggest(name, ["C", "I", "cut", "rcs", *_FUNCTIONS])
        raise InputError(f"there is no function '{name}'. {advice}")
    if name in ("min", "max") and 2 < len(node.arguments) <= 50 and not node.keywords:
        return Checked(reduce(lambda a, b: Call(name, (a, b)), (number(x, scope) for x in node.arguments)))
    arguments = arguments_of(node, _FUNCTIONS[name])
    if name in HISTORIES:
        return _history(node, arguments, replace(scope, random=False))
    if name == "isna":
        return Checked(Call(name, (check(arguments[0], scope).tree,)))
    if name == "where":
        a, b = check(arguments[1], scope), check(arguments[2], scope)
        if (a.labels is None) != (b.labels is None):
            raise InputError(f"{written(node)} gives text on one side and a number on the other.")
        labels = None if a.labels is None or b.labels is None else a.labels | b.labels
        return Checked(Call(name, (number(arguments[0], scope), a.tree, b.tree)), labels)
    return Checked(Call(name, tuple(number(argument, scope) for argument in arguments)))


def _history(node: Call, arguments: list[Expression], scope: Scope) -> Checked:
    name = node.function
    if reason := scope.no_order or (name not in ("first", "ever") and scope.no_periods):
        raise InputError(f"{written(node)} {reason}")
    x = check(arguments[0], scope) if name in ("lag", "first") else Checked(number(arguments[0], scope))
    periods = [_periods(argument, node) for argument in arguments[1 : 2 if name == "lag" else 3]]
    if name == "window" and periods[0].value > periods[1].value:
        raise InputError(f"{written(node)} needs the nearer end first: window(x, 2, 14).")
    if name != "lag":
        return Checked(Call(name, (x.tree, *periods)), x.labels)
    fill = check(arguments[2], scope)
    if x.labels is not None and len(node.arguments) < 3 and "fill" not in dict(node.keywords):
        fill = Checked(Number(math.nan), x.labels)
    if (x.labels is None) != (fill.labels is None):
        raise InputError(
            f"{written(node)} must be filled with text if x is text, and otherwise with a number."
        )
    labels = None if x.labels is None or fill.labels is None else x.labels | fill.labels
    return Checked(Call(name, (x.tree, periods[0], fill.tree)), labels)


def _periods(argument: Expression, call: Call) -> Number:
    if not isinstance(argument, Number) or not 0 <= argument.value < 1e9 or argument.value % 1:
        raise InputError(f"{written(call)} needs a whole number of periods, 0 or more.")
    return argument
