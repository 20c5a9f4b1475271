"""The value of a checked tree on observed columns.

A missing value makes missing whatever depends on it, comparisons too. `0 and x` is 0 and `1 or x` is 1 whatever
x is, and `where` ignores the side it does not choose.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.kernels import history
from cohortq.language.calendar import days_between, years_between
from cohortq.language.checker import HISTORIES
from cohortq.language.tree import Call, Expression, Name, Number


class Columns(Protocol):
    size: int
    starts: Ints

    @property
    def has_entered(self) -> Flags: ...

    def __getitem__(self, name: str) -> Floats: ...

    def require_consecutive(self, function: str) -> None: ...


def _known(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        value = np.asarray(operation(a, b), dtype=float)
        for operand in (a, b):
            if (missing := np.isnan(operand)).any():
                value = np.where(missing, np.nan, value)
        return value

    return apply


def _truth(x: Any) -> Any:
    return np.abs(np.sign(x))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": _known(np.power),
    "minus": np.negative,
    "==": _known(np.equal),
    "!=": _known(np.not_equal),
    "<": _known(np.less),
    "<=": _known(np.less_equal),
    ">": _known(np.greater),
    ">=": _known(np.greater_equal),
    "not": lambda a: 1.0 - _truth(a),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b)),
    "or": lambda a, b: np.where((np.abs(a) > 0) | (np.abs(b) > 0), 1.0, _truth(a) + _truth(b)),
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "isna": lambda x: np.where(np.isnan(x), 1.0, 0.0),
    "isnumber": lambda x: np.where(np.isnan(x), 0.0, 1.0),
    "days": lambda start, end: days_between(np.asarray(start), np.asarray(end)),
    "years": lambda start, end: years_between(np.asarray(start), np.asarray(end)),
    "min": np.minimum,
    "max": np.maximum,
}


def evaluate(tree: Expression, columns: Columns) -> Floats:
    """One value a row. The array may be a stored column: do not write to it."""
    if isinstance(tree, Name):
        return columns[tree.name]
    with np.errstate(all="ignore"):  # what comes of log(0) or 0/0 is reported where it is used
        return _column(tree, columns)


def _column(tree: Expression, columns: Columns) -> Floats:
    value: Floats = _value(tree, columns)
    return value if np.ndim(value) else np.full(columns.size, float(value))


def _value(tree: Expression, columns: Columns) -> Any:
    if isinstance(tree, Number):
        return float(tree.value)
    if isinstance(tree, Name):
        return columns[tree.name]
    assert isinstance(tree, Call)
    if tree.function == "row":  # its position, by which `present` tells the row of entry
        return np.arange(float(columns.size))
    if tree.function == "previous":
        x, fill = (_column(argument, columns) for argument in tree.arguments)
        return history.lag(x, columns.starts, 1, fill)
    if tree.function in HISTORIES:
        return _history(tree, columns)
    return _OPERATIONS[tree.function](*[_value(argument, columns) for argument in tree.arguments])


def _history(tree: Call, columns: Columns) -> Floats:
    name = tree.function
    starts = columns.starts
    x = _column(tree.arguments[0], columns)
    if name == "first":
        return np.repeat(x[starts[:-1]], np.diff(starts))
    if name == "at_entry":
        return _at_entry(x, columns)
    if name == "ever":
        return history.ever(x, starts)
    columns.require_consecutive(name)
    if name == "since":
        return history.since(x, starts)
    periods = int(_value(tree.arguments[1], columns))
    if name == "lag":
        return history.lag(x, starts, periods, _column(tree.arguments[2], columns))
    if name == "window":
        return history.window(x, starts, periods, int(_value(tree.arguments[2], columns)))
    return history.cumulative(x, starts, periods, name == "cummean")


def _at_entry(x: Floats, columns: Columns) -> Floats:
    """On a person's rows before entry, it is x itself: nothing may read the future."""
    entered = columns.has_entered
    is_later = entered & np.append(False, entered[:-1])
    is_later[columns.starts[:-1]] = False
    return x[np.maximum.accumulate(np.where(is_later, 0, np.arange(len(x))))]
