"""What may be done with a date.

Two dates give years. A date may be compared with a year, or shifted by some. With any other number it is an error.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NoReturn

import numpy as np

from cohortq.common.notes import information, warning
from cohortq.errors import InputError, shown
from cohortq.language.calendar import date_of
from cohortq.language.scope import PLAIN, Boundary, Checked, Scope, Traits
from cohortq.language.tree import COMPARISONS, Call, Expression, Number, written

_DAY = 1 / 365
_DATE = Traits(date=True)
_LONGEST_SHIFT = 150
_USUAL_DAYS = (7, 14, 21, 28, 30, 42, 60, 90, 120)
_NOT_DAYS = (
    "takes a difference of dates for days, but it is in years. Write days(from, to) or years(from, to)."
)
_Size = Literal["date", "year", "shift", "zero", "other"]


def date_in_quotes(text: str) -> Checked | None:
    """'1995-01-01', where a number is needed."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return None
    try:
        seconds = np.array(text, dtype="datetime64[s]").astype(float)
    except ValueError:
        raise InputError(f"'{text}' is no date. Write the year, the month and then the day.") from None
    return Checked(Number(float(date_of(seconds))), None, _DATE)


def size_of(operand: Checked, scope: Scope) -> _Size:
    """What a number can be beside a date, judged by most of its values. 0 and 9999 are often codes."""
    traits = operand.traits
    if traits.date or traits.unit:
        return "date" if traits.date else "other"
    values = (
        np.array([operand.tree.value]) if isinstance(operand.tree, Number) else scope.sample(operand.tree)
    )
    if values is None:  # such as the periods that spells will be cut into
        return "shift"
    values = values[np.isfinite(values) & (values != 0) & (values != 9999)]
    if not len(values):
        return "zero"
    if np.mean((values >= 1000) & (values <= 2300)) >= 0.8:
        return "year"
    return "shift" if np.mean(np.abs(values) <= _LONGEST_SHIFT) >= 0.8 else "other"


def operation(node: Call, operands: Sequence[Checked], scope: Scope) -> Traits:
    """The traits of an operator's or a function's result. `node` is as written, and its operands are numbers."""
    name = node.function
    if name == "-":
        _refuse_digits(node, operands)
    if name in ("min", "max") and (form := max(operand.traits.digit_format for operand in operands)):
        return Traits(digit_format=form)
    if not any(operand.traits.date or operand.traits.day for operand in operands):
        return PLAIN
    day = max(operand.traits.day for operand in operands)
    if name in ("+", "-"):
        return _sum(node, operands, scope, day)
    if name in ("*", "/", "//"):
        return _scaled(node, operands, scope)
    if name in (*COMPARISONS, "min", "max", "where"):
        require_comparable(node, operands, scope)
    if name in COMPARISONS and day:
        _doubt_limit_in_days(node, operands, scope)
        distance = Call("-", (operands[0].tree, operands[1].tree))
        scope.boundaries.append(Boundary(distance, day, (0.0,), f"the limit in {written(node)}"))
    if name == "floor" and day:
        scope.boundaries.append(Boundary(operands[0].tree, day, None, f"a whole number in {written(node)}"))
    if name in ("min", "max", "where", "abs", "minus"):
        return Traits(date=any(operand.traits.date for operand in operands), day=day)
    return PLAIN


def _sum(node: Call, operands: Sequence[Checked], scope: Scope, day: float) -> Traits:
    if not any(operand.traits.date for operand in operands):
        return Traits(day=day)
    sizes = [size_of(operand, scope) for operand in operands]
    if sizes == ["date", "date"]:
        return Traits(day=_DAY) if node.function == "-" else PLAIN
    other = 1 - sizes.index("date")
    if sizes[other] == "year":
        return PLAIN
    if sizes[other] == "other" or (node.function == "-" and other == 0):
        _refuse(node, operands, other, scope)
    if isinstance(shift := operands[other].tree, Number) and shift.value in _USUAL_DAYS:
        scope.notes.append(
            information(f"{written(node)} moves a date by years. For days, use days(from, to).")
        )
    return replace(_DATE, day=_DAY)


def _doubt_limit_in_days(node: Call, operands: Sequence[Checked], scope: Scope) -> None:
    for difference, limit in (operands, operands[::-1]):
        in_years = difference.traits.day == _DAY and not difference.traits.date
        if in_years and isinstance(limit.tree, Number) and limit.tree.value > _LONGEST_SHIFT:
            scope.notes.append(warning(f"{written(node)} {_NOT_DAYS}"))


def _scaled(node: Call, operands: Sequence[Checked], scope: Scope) -> Traits:
    difference, factor = operands if operands[0].traits.day or node.function != "*" else operands[::-1]
    if not isinstance(factor.tree, Number) or not factor.tree.value or not difference.traits.day:
        return PLAIN
    multiple = abs(factor.tree.value) ** (1 if node.function == "*" else -1)
    if difference.traits.day == _DAY and 365 <= 1 / multiple < 366:
        raise InputError(f"{written(node)} {_NOT_DAYS}")
    if difference.traits.day == _DAY and (30 <= 1 / multiple < 31 or 1 / multiple == 7):
        scope.notes.append(warning(f"{written(node)} {_NOT_DAYS}"))
    day = difference.traits.day * multiple
    if node.function != "//":
        return Traits(day=day)
    quotient = Call("/", (difference.tree, factor.tree))
    scope.boundaries.append(Boundary(quotient, day, None, f"a whole number in {written(node)}"))
    return PLAIN


def require_comparable(node: Call, operands: Sequence[Checked], scope: Scope) -> None:
    if any(operand.traits.date for operand in operands):
        for k, operand in enumerate(operands):
            is_a_code = node.function == "where" and isinstance(operand.tree, Number)
            if not is_a_code and size_of(operand, scope) in ("shift", "other"):
                _refuse(node, operands, k, scope)


def require_dates(node: Call, operands: Sequence[Checked], scope: Scope) -> None:
    for k, operand in enumerate(operands):
        if size_of(operand, scope) not in ("date", "year"):
            raise InputError(f"{written(node)} needs dates, and {_described(node, operands, k, scope)}")


def _refuse(node: Call, operands: Sequence[Checked], other: int, scope: Scope) -> NoReturn:
    raise InputError(
        f"{written(node)} combines a date with what is no year: {_described(node, operands, other, scope)}"
    )


def _described(node: Call, operands: Sequence[Checked], k: int, scope: Scope) -> str:
    arguments: Sequence[Expression] = [*node.arguments, *(value for _, value in node.keywords)]
    name = written(arguments[k - len(operands)])
    traits = operands[k].traits
    if traits.unit:
        return f"{name} is in {traits.unit}. A date counts in years: convert it, or use days()."
    if isinstance(operands[k].tree, Number):
        return f"{name} is neither a date nor a year. Write a date in quotes, as '2015-07-01'."
    values = scope.sample(operands[k].tree)
    known = np.empty(0) if values is None else np.sort(values[np.isfinite(values)])
    example = f"has numbers such as {shown(known[len(known) // 2])}" if len(known) else "is no date"
    form = traits.digit_format or "excel"
    return f'{name} {example}. If those are dates, give their format in [data.types], such as "date:{form}".'


def _refuse_digits(node: Call, operands: Sequence[Checked]) -> None:
    forms = [operand.traits.digit_format for operand in operands]
    literal = any(isinstance(operand.tree, Number) and operand.tree.value > 180_000 for operand in operands)
    if all(forms) or (any(forms) and literal):
        raise InputError(f"{written(node)} subtracts {digits_advice(max(forms))}")


def digits_advice(form: str) -> str:
    return (
        f"numbers that look like dates written as {form}, and a day is not 1 in those. In [data.types], make each "
        f'such column a "date:{form}", or a "number" if it is one.'
    )
