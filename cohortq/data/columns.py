"""What a table's columns are to expressions: their labels and traits, and their values as floats."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.errors import shown
from cohortq.language.scope import Scope, Traits
from cohortq.language.tree import Name
from cohortq.readers.table import Column, Table, Words
from cohortq.readers.text import numbers_of_labels


def scope_of(table: Table) -> Scope:
    scope = Scope({})
    for name, column in table.columns.items():
        values = column.values
        if column.fault:
            scope.unusable[name] = column.fault
        if isinstance(values, Words):
            scope.columns[name] = frozenset(values.labels)
            scope.traits[name] = _traits_of_words(name, column, values, scope)
        else:
            scope.columns[name] = None
            scope.traits[name] = _traits_of_numbers(name, column, values)
    return scope


def _traits_of_words(name: str, column: Column, words: Words, scope: Scope) -> Traits:
    first_level = (
        None
        if [column.first_level] == words.labels[:1] or column.first_level not in words.labels
        else column.first_level
    )
    values = numbers_of_labels(column).tolist()
    by_label = {label: value for label, value in zip(words.labels, values, strict=True) if value == value}
    if not by_label and not column.mostly_numbers:
        return Traits(first_level=first_level)
    hidden = f"{name}`number"  # no column that a spec can name has this mark
    scope.texts_of_numbers[hidden] = name
    return Traits(
        first_level=first_level, number=Name(hidden), numbers=by_label, mostly_numbers=column.mostly_numbers
    )


def _traits_of_numbers(name: str, column: Column, values: Floats) -> Traits:
    levels = (
        np.unique(values[~np.isnan(values)]) if column.first_level or column.value_labels else np.empty(0)
    )
    later_levels = list(map(shown, levels[1:]))
    return Traits(
        date=column.kind == "date",
        unit=column.unit,
        digit_format=column.digit_format,
        category=column.kind == "category",
        value_labels=column.value_labels,
        in_a_formula=_as_a_straight_line(name, column, levels) if column.kind == "number" else None,
        first_level=column.first_level if column.first_level in later_levels else None,
    )


def _as_a_straight_line(name: str, column: Column, levels: Floats) -> Note | None:
    if column.digit_format:
        return warning(
            f"'{name}' looks like dates written as {column.digit_format}, and enters a model as a plain number. "
            f'In [data.types], make it a "date:{column.digit_format}", or a "number" if it is one.'
        )
    labelled = {value: label for label, value in column.value_labels.items() if value in levels}
    if len(levels) <= 2 or not labelled:
        return None
    if len(labelled) == len(levels):
        return warning(
            f"each of the {len(levels)} values of '{name}' has a label, but it enters a model as a straight line. "
            f"For a category, write C({name}). For a line, write I({name})."
        )
    value = max(labelled)
    return information(
        f"'{name}' enters a model as a number, also where it is {shown(value)}, labelled '{labelled[value]}'."
    )


def fetch(table: Table, scope: Scope, name: str, order: Ints | None) -> Floats:
    """A stored column, or the numbers of a text column, with its rows in `order`."""
    column = table.columns[scope.texts_of_numbers.get(name, name)]
    values = column.values
    if not isinstance(values, Words):
        return np.require(values, requirements=["C", "W"]) if order is None else values[order]
    if name in scope.texts_of_numbers:
        by_label = numbers_of_labels(column)
    else:
        by_label = np.array(list(map(scope.vocabulary.code, values.labels)))
    return np.append(by_label, np.nan)[values.codes if order is None else values.codes[order]]


def near_duplicates(name: str, column: Column) -> Iterator[Note]:
    """Levels that differ only in case or punctuation are more often a slip than two levels."""
    alike: dict[str, list[str]] = {}
    for label in column.values.labels if isinstance(column.values, Words) else ():
        plain = re.sub(r"[\s_]|(?<!\d)\.|\.(?!\d)", "", unicodedata.normalize("NFKC", label).casefold())
        alike.setdefault(plain, []).append(f"'{label}'")
    if sets := [" and ".join(labels) for labels in alike.values() if len(labels) > 1]:
        more = f"; and {len(sets) - 10} more such" if len(sets) > 10 else ""
        yield warning(
            f"column '{name}' has both {'; '.join(sets[:10])}{more}, which count as different levels."
        )


def described_types(table: Table) -> list[str]:
    """A line for each type, with the columns that have it."""
    by_type: dict[str, list[str]] = {}
    for name, column in table.columns.items():
        kind = f"number of {column.unit}" if column.unit else column.kind
        if column.mostly_numbers:
            kind = "text, of numbers and codes"
        elif column.value_labels and kind == "number":
            kind = "number, with labels"
        by_type.setdefault("cannot be used" if column.fault else kind, []).append(name)
    most = 40
    return [
        f"  {kind}: {', '.join(names[:most])}"
        + (f" and {len(names) - most:,} more" if len(names) > most else "")
        for kind, names in sorted(by_type.items())
    ]
