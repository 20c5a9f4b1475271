"""Check a parsed tree against a scope.

A checked tree holds only numbers, known columns and known functions with all their arguments in order. Text has
become its code, and `in` a chain of comparisons.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

from cohortq.errors import InputError, shown, suggest
from cohortq.language import dates
from cohortq.language.parser import parse
from cohortq.language.scope import PLAIN, Checked, Scope, Traits
from cohortq.language.tree import PRECEDENCE, Call, Expression, Items, Name, Number, Text, written

Signature = Mapping[str, Expression | None]  # each argument's default

_X: Signature = {"x": None}
_BETWEEN: Signature = {"from": None, "to": None}
HISTORIES: dict[str, Signature] = {
    "lag": {"x": None, "k": Number(1), "fill": Number(0)},
    "cum": {"x": None, "lag": Number(0)},
    "cummean": {"x": None, "lag": Number(0)},
    "window": {"x": None, "a": None, "b": None},
    "ever": _X,
    "first": _X,
    "at_entry": _X,
    "since": _X,
}
_FUNCTIONS: dict[str, Signature] = {
    **dict.fromkeys(("log", "exp", "sqrt", "abs", "floor", "expit", "isna", "isnumber"), _X),
    **dict.fromkeys(("days", "years"), _BETWEEN),
    "where": {"condition": None, "a": None, "b": None},
    "startswith": {"x": None, "prefix": None},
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
    "cluster": "Name the column as `cluster` in [data].",
    "offset": "For person-time, use the method `rates`.",
    "tt": "For an effect that changes with time, use `split` in [data].",
    "ifelse": "Write where(condition, a, b).",
    "is.na": "Write isna(x).",
    "difftime": "Write days(from, to), or years(from, to).",
    "c": "Write a list as [1, 2].",
}
# Columns of these words are read as 1 and 0, so the words must compare equal to them.
YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


def arguments_of(call: Call, signature: Signature) -> list[Expression]:
    usage = f"Write {call.function}({', '.join(signature)})."
    if len(call.arguments) > len(signature):
        raise InputError(f"{written(call)} has too many arguments. {usage}")
    given = dict(zip(signature, call.arguments, strict=False))
    for key, value in call.keywords:
        if key not in signature or key in given:
            raise InputError(f"{written(call)} cannot take '{key}' there. {usage}")
        given[key] = value
    arguments = [given.get(key, default) for key, default in signature.items()]
    if None in arguments:
        raise InputError(f"{written(call)} lacks an argument. {usage}")
    return [argument for argument in arguments if argument is not None]


def check(node: Expression, scope: Scope) -> Checked:
    if isinstance(node, Number):
        return Checked(node)
    if isinstance(node, Text):
        return Checked(Number(scope.vocabulary.code(node.value)), frozenset([node.value]))
    if isinstance(node, Name):
        return Checked(node, scope.labels(node.name), scope.traits_of(node.name))
    if isinstance(node, Items):
        raise InputError(f"the list {written(node)} can only follow 'in'.")
    if node.function in ("in", "not in"):
        return Checked(_membership(node, scope))
    if node.function in ("==", "!="):
        return Checked(_equality(node, scope))
    if node.function in PRECEDENCE:
        return _of_numbers(node, node.arguments, scope)
    return _function(node, scope)


def as_number(node: Expression, checked: Checked) -> Checked:
    """Text that has numbers among its codes gives those. A code is refused only where its number is needed."""
    if not checked.labels:
        return checked
    if isinstance(node, Text) and (date := dates.date_in_quotes(node.value)):
        return date
    if checked.traits.number is None:
        raise InputError(
            f"{written(node)} is text (such as '{min(checked.labels)}'), but a number is needed here. "
            "Text can only be compared with ==, != and in."
        )
    return Checked(checked.traits.number)


def numeric(node: Expression, scope: Scope) -> Checked:
    return as_number(node, check(node, scope))


def number(node: Expression, scope: Scope) -> Expression:
    return numeric(node, scope).tree


def condition(source: str | None, scope: Scope) -> Expression | None:
    return None if source is None else number(parse(source), scope)


def _of_numbers(node: Call, arguments: Sequence[Expression], scope: Scope) -> Checked:
    operands = [numeric(argument, scope) for argument in arguments]
    traits = dates.operation(node, operands, scope)
    return Checked(Call(node.function, tuple(operand.tree for operand in operands)), None, traits)


def number_labelled(label: str, traits: Traits) -> float | None:
    """What a word stands for beside a column of numbers: one of its value labels, or yes or no."""
    by_label = {known.casefold(): value for known, value in traits.value_labels.items()}
    if label in traits.value_labels:
        return traits.value_labels[label]
    if by_label and not set(by_label.values()) <= {0.0, 1.0}:
        return by_label.get(label.casefold())
    return (YES_NO | by_label).get(label.casefold())


def _equality(node: Call, scope: Scope) -> Expression:
    sides = [check(part, scope) for part in node.arguments]
    for this, part in enumerate(node.arguments):
        other = sides[1 - this]
        name = written(node.arguments[1 - this])
        if isinstance(part, Text):
            sides[this] = _word_beside(part.value, sides[this], name, other)
        elif isinstance(part, Number) and other.traits.numbers:
            test = _any_of(
                [Call("==", (other.tree, code)) for code in _codes_of(part.value, name, other, scope)]
            )
            return test if node.function == "==" else Call("not", (test,))
    if (sides[0].labels is None) != (sides[1].labels is None):
        if all(side.traits.number is None for side in sides):
            raise InputError(
                f"{written(node)} compares text with a number. Put text in quotes, and only text. To read a column "
                'of digits as text, make it "text" in [data.types].'
            )
        sides = [as_number(part, side) for part, side in zip(node.arguments, sides, strict=True)]
    dates.operation(node, sides, scope)
    return Call(node.function, (sides[0].tree, sides[1].tree))


def _word_beside(word: str, as_text: Checked, name: str, other: Checked) -> Checked:
    if other.traits.date and (date := dates.date_in_quotes(word)):
        return date
    if other.labels is None and (value := number_labelled(word, other.traits)) is not None:
        return Checked(Number(value))
    known = other.labels if other.labels is not None else other.traits.value_labels
    if (known or other.labels is not None) and word not in known:
        longer = [label for label in other.labels or () if word and label.startswith(word)]
        advice = (
            f"For all that begin so, write startswith({name}, '{word}')."
            if longer[1:]
            else suggest(word, sorted(known))
        )
        raise InputError(f"{name} is never '{word}'. {advice}")
    return as_text


def _codes_of(value: float, name: str, text: Checked, scope: Scope) -> list[Expression]:
    """Of the labels that are this number, as 250 and 250.0 both are."""
    labels = [label for label, of_label in text.traits.numbers.items() if of_label == value]
    if not labels:
        raise InputError(
            f"{name} is never {shown(value)}. {suggest(shown(value), sorted(text.labels or ()))}"
        )
    return [Number(scope.vocabulary.code(label)) for label in labels]


def _any_of(tests: list[Expression]) -> Expression:
    while len(tests) > 1:  # in pairs, so that a long list makes a shallow tree
        pairs = [tests[k : k + 2] for k in range(0, len(tests), 2)]
        tests = [Call("or", tuple(pair)) if len(pair) == 2 else pair[0] for pair in pairs]
    return tests[0]


def _membership(node: Call, scope: Scope) -> Expression:
    subject, options = node.arguments
    if not isinstance(options, Items) or not options.items:
        raise InputError(f"{written(node)}: 'in' needs a list, such as [1, 2].")
    test = _any_of([_equality(Call("==", (subject, item)), scope) for item in options.items])
    return test if node.function == "in" else Call("not", (test,))


def _starts_with(node: Call, arguments: Sequence[Expression], scope: Scope) -> Expression:
    """As a test for each of the text's values that begin so."""
    subject, given = arguments
    text = check(subject, scope)
    items = given.items if isinstance(given, Items) else (given,)
    prefixes = tuple(item.value for item in items if isinstance(item, Text))
    if not prefixes or len(prefixes) < len(items):
        raise InputError(f"{written(node)} needs text in quotes, or a list such as ['C33', 'C34'].")
    if text.labels is None:
        raise InputError(
            f'{written(subject)} is not text. To read digits as text, make it "text" in [data.types].'
        )
    labels = sorted(label for label in text.labels if label.startswith(prefixes))
    if not labels:
        raise InputError(
            f"{written(subject)} never starts with '{prefixes[0]}'. {suggest(prefixes[0], sorted(text.labels))}"
        )
    return _any_of([Call("==", (text.tree, Number(scope.vocabulary.code(label)))) for label in labels])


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
        return check(reduce(lambda a, b: Call(name, (a, b)), node.arguments), scope)
    arguments = arguments_of(node, _FUNCTIONS[name])
    if name in HISTORIES:
        return _history(node, arguments, replace(scope, random=False))
    if name == "startswith":
        return Checked(_starts_with(node, arguments, scope))
    if name == "isna":
        return Checked(Call(name, (check(arguments[0], scope).tree,)))
    if name == "isnumber":
        x = check(arguments[0], scope)
        number = x.tree if x.labels is None else x.traits.number or Number(math.nan)
        return Checked(Call(name, (number,)))
    if name == "where":
        return _where(Call(name, tuple(arguments)), scope)
    if name in ("days", "years"):
        ends = [numeric(argument, scope) for argument in arguments]
        dates.require_dates(Call(name, tuple(arguments)), ends, scope)
        return Checked(
            Call(name, (ends[0].tree, ends[1].tree)), None, Traits(unit="days") if name == "days" else PLAIN
        )
    return _of_numbers(Call(name, tuple(arguments)), arguments, scope)


def _where(node: Call, scope: Scope) -> Checked:
    test, *branches = node.arguments
    a, b = (check(branch, scope) for branch in branches)
    if isinstance(branches[0], Text) and b.labels is None:
        a = _word_beside(branches[0].value, a, written(branches[1]), b)
    if isinstance(branches[1], Text) and a.labels is None:
        b = _word_beside(branches[1].value, b, written(branches[0]), a)
    if a.labels is not None and b.labels is not None:
        return Checked(Call("where", (number(test, scope), a.tree, b.tree)), a.labels | b.labels)
    if any(side.labels is not None and side.traits.number is None for side in (a, b)):
        raise InputError(f"{written(node)} gives text on one side and a number on the other.")
    a = as_number(branches[0], a)
    b = as_number(branches[1], b)
    traits = dates.operation(node, [a, b], scope)
    if form := a.traits.digit_format or b.traits.digit_format:
        traits = replace(traits, digit_format=form)
    return Checked(Call("where", (number(test, scope), a.tree, b.tree)), None, traits)


def _history(node: Call, arguments: list[Expression], scope: Scope) -> Checked:
    name = node.function
    if reason := scope.no_order or (name not in ("first", "at_entry", "ever") and scope.no_periods):
        raise InputError(f"{written(node)} {reason}")
    if name == "at_entry" and scope.no_entry:
        raise InputError(f"{written(node)} {scope.no_entry}")
    keeps_its_type = name in ("lag", "first", "at_entry")
    x = check(arguments[0], scope) if keeps_its_type else numeric(arguments[0], scope)
    periods = [_periods(argument, node) for argument in arguments[1 : 2 if name == "lag" else 3]]
    if name == "window" and periods[0].value > periods[1].value:
        raise InputError(f"{written(node)} needs the nearer end first: window(x, 2, 14).")
    if not keeps_its_type:
        return Checked(Call(name, (x.tree, *periods)))
    if name != "lag":
        of_numbers = x.traits.number and Call(name, (x.traits.number,))
        return Checked(Call(name, (x.tree,)), x.labels, replace(x.traits, number=of_numbers))
    return _lag(node, x, periods[0], check(arguments[2], scope))


def _lag(node: Call, x: Checked, periods: Number, fill: Checked) -> Checked:
    is_filled = len(node.arguments) == 3 or "fill" in dict(node.keywords)
    if x.labels is not None and not is_filled:
        of_numbers = x.traits.number and Call("lag", (x.traits.number, periods, fill.tree))
        as_text = Call("lag", (x.tree, periods, Number(math.nan)))
        return Checked(as_text, x.labels, replace(x.traits, number=of_numbers))
    if x.labels is not None and fill.labels is not None:
        return Checked(Call("lag", (x.tree, periods, fill.tree)), x.labels | fill.labels)
    if fill.labels is not None or (x.labels is not None and x.traits.number is None):
        raise InputError(
            f"{written(node)} must be filled with text if x is text, and otherwise with a number."
        )
    x = as_number(node, x)
    return Checked(Call("lag", (x.tree, periods, fill.tree)), None, x.traits)


def _periods(argument: Expression, call: Call) -> Number:
    if not isinstance(argument, Number) or not 0 <= argument.value < 1e9 or argument.value % 1:
        raise InputError(f"{written(call)} needs a whole number of periods, 0 or more.")
    return argument
