"""The derived columns and the conditions of [data], checked against the columns that a source has."""

from dataclasses import replace

from cohortq.data.cohort import Layout
from cohortq.data.periods import TIME
from cohortq.errors import InputError, located
from cohortq.language.checker import check, number
from cohortq.language.dates import digits_advice, require_comparable
from cohortq.language.parser import parse
from cohortq.language.scope import Scope, Traits
from cohortq.language.tree import Call, Expression, Name
from cohortq.spec.schema import Data

_NO_PERIODS = "needs one row per person and period. Name the period's column as `time` in [data]."
_NO_ORDER = "cannot be part of time, entry or exit, which put a person's rows in order."


def build_layout(data: Data, scope: Scope) -> Layout:
    """Check [data] against the source's columns. The derived columns are added to `scope`."""
    scope.no_periods = None if data.time else _NO_PERIODS
    if data.split:
        _add_start_of_piece(data, scope)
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
    layout = Layout(
        scope, dict(scope.definitions), conditions, data.time, data.entry, data.exit,
        data.sampling_weight, data.cluster, tuple(data.split),
    )  # fmt: skip
    for key, column in (("time", data.time), ("entry", data.entry), ("exit", data.exit)):
        if column is not None:
            with located(f"data.{key}"):
                scope.require_number(column)
                if form := scope.traits_of(column).digit_format:
                    raise InputError(f"'{column}' has {digits_advice(form)}")
                for name in parsed.keys() & layout.reads(Name(column)):
                    check(parsed[name], replace(scope, no_order=_NO_ORDER))
                if data.split and TIME in layout.reads(Name(column)):
                    raise InputError(
                        f"'{column}' reads '{TIME}', which comes only from splitting the spells."
                    )
    _check_dates(data, scope)
    with located("data.sampling_weight"):
        if data.sampling_weight is not None:
            scope.require_number(data.sampling_weight)
    with located("data.cluster"):
        if data.cluster is not None:
            scope.labels(data.cluster)
    return layout


def _add_start_of_piece(data: Data, scope: Scope) -> None:
    if data.exit is None:
        raise InputError("data.split: this is for spells. Name an `exit` in [data], or remove it.")
    if TIME in scope.columns or TIME in data.derive:
        raise InputError(
            f"data.split: the start of each piece is called '{TIME}', and so is a column. Rename the column."
        )
    scope.columns[TIME] = None
    scope.traits[TIME] = Traits(date=scope.traits_of(data.exit).date)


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
