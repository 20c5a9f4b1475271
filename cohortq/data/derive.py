"""The derived columns and the conditions of [data], checked against the columns that a source has."""

from dataclasses import replace

from cohortq.data.cohort import Layout
from cohortq.errors import InputError, located
from cohortq.language.checker import check, number
from cohortq.language.dates import digits_advice, require_comparable
from cohortq.language.parser import parse
from cohortq.language.scope import Scope
from cohortq.language.tree import Call, Expression, Name
from cohortq.spec.schema import Data

_NO_PERIODS = "needs one row per person and period. Name the period's column as `time` in [data]."
_NO_ORDER = "cannot be part of time, entry or exit, which put a person's rows in order."


def build_layout(data: Data, scope: Scope) -> Layout:
    """Check [data] against the source's columns. The derived columns are added to `scope`."""
    scope.no_periods = None if data.time else _NO_PERIODS
    parsed: dict[str, Expression] = {}
    for name, source in data.derive.items():
        with located(f"data.derive.{name}"):
            if name in scope.columns:
                raise InputError(f"the data already have a column '{name}'. Give the derived one a new name.")
            parsed[name] = parse(source)
            scope.define(name, check(parsed[name], scope))
    conditions = {}
    for key, text in (("data.where", data.where), ("data.at_risk", data.at_risk)):
        if text is not None:
            with located(key):
                conditions[key] = number(parse(text), scope)
    layout = Layout(scope, dict(scope.definitions), conditions, data.time, data.entry, data.exit)
    for key, column in (("time", data.time), ("entry", data.entry), ("exit", data.exit)):
        if column is not None:
            with located(f"data.{key}"):
                scope.require_number(column)
                if form := scope.traits_of(column).digit_format:
                    raise InputError(f"'{column}' has {digits_advice(form)}")
                for name in parsed.keys() & layout.reads(Name(column)):
                    check(parsed[name], replace(scope, no_order=_NO_ORDER))
    _check_dates(data, scope)
    return layout


def _check_dates(data: Data, scope: Scope) -> None:
    if data.exit is None:
        return
    if data.entry is not None:
        with located("data.entry and data.exit"):
            ends = [check(Name(name), scope) for name in (data.entry, data.exit)]
            require_comparable(Call("<", (Name(data.entry), Name(data.exit))), ends, scope)
    elif scope.traits_of(data.exit).date:
        raise InputError(
            f"data.exit: '{data.exit}' is a date, so follow-up needs a start. Derive years(start, {data.exit})."
        )
