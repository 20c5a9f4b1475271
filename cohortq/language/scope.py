"""What the names in an expression can mean."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note
from cohortq.errors import InputError, shown, suggest
from cohortq.language.tree import Expression

Labels = frozenset[str]


@dataclass
class Vocabulary:
    """Text is held as numeric codes, so that a checked tree and every array are numbers only."""

    labels: list[str] = field(default_factory=list)
    _codes: dict[str, int] = field(default_factory=dict)

    def code(self, label: str) -> float:
        if label not in self._codes:
            self._codes[label] = len(self.labels)
            self.labels.append(label)
        return float(self._codes[label])


@dataclass(frozen=True)
class Traits:
    """What is known of a column or an expression, besides whether it is text."""

    date: bool = False
    day: float = 0.0  # of a plain difference of dates: a day in its units, by which it can be off
    unit: str = ""  # of a duration
    digit_format: str = ""  # of numbers that look like dates, such as 19900101
    category: bool = False  # numbers that a formula takes as levels
    value_labels: Mapping[str, float] = field(default_factory=dict)
    in_a_formula: Note | None = None  # what to say if it is a term as it stands
    first_level: str | None = None  # of a factor, if that is not the default reference
    # Of text that has some numbers:
    number: Expression | None = None  # missing where it is a code
    numbers: Mapping[str, float] = field(default_factory=dict)  # by label
    mostly_numbers: bool = False


PLAIN = Traits()


class Checked(NamedTuple):
    tree: Expression
    labels: Labels | None = None  # the possible values, if the result is text
    traits: Traits = PLAIN


class Boundary(NamedTuple):
    """Values of a plain difference of dates at which being a day off changes a result."""

    tree: Expression
    day: float
    points: tuple[float, ...] | None  # None is every whole number
    what: str  # the difference, and those points, in words


@dataclass
class Scope:
    columns: dict[str, Labels | None]  # a text column's possible values; None for numbers
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    unusable: dict[str, str] = field(default_factory=dict)  # columns that are an error to use, and why
    traits: dict[str, Traits] = field(default_factory=dict)
    texts_of_numbers: dict[str, str] = field(
        default_factory=dict
    )  # for each hidden column of numbers, its text
    sample: Callable[[Expression], Floats | None] = lambda tree: (
        None
    )  # an expression's values, if it has any yet
    # Why a history function cannot be used, if it cannot. `first`, `at_entry` and `ever` need order, not periods.
    no_periods: str | None = None
    no_order: str | None = None
    no_entry: str | None = None
    random: bool = False  # whether random() may be used
    # Checking adds to these.
    definitions: dict[str, Expression] = field(default_factory=dict)  # of the derived columns so far
    used: set[str] = field(default_factory=set)  # every column that was asked for
    boundaries: list[Boundary] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def labels(self, name: str) -> Labels | None:
        if name in self.unusable:
            raise InputError(self.unusable[name])
        if name not in self.columns:
            raise InputError(f"there is no column '{name}'. {self.advice(name)}")
        self.used.add(name)
        return self.columns[name]

    def define(self, name: str, checked: Checked) -> None:
        self.definitions[name] = checked.tree
        self.columns[name] = checked.labels
        self.traits[name] = checked.traits

    def traits_of(self, name: str) -> Traits:
        return self.traits.get(name, PLAIN)

    def advice(self, name: str, also: Iterable[str] = ()) -> str:
        for column, labels in self.columns.items():
            if name in (labels or ()) or name in self.traits_of(column).value_labels:
                return f"For the level of '{column}', put it in quotes."
        if (stata := re.fullmatch(r"(c|i|i?b(\d+))\.(.+)", name)) and stata[3] in self.columns:
            reference = f", ref={stata[2]}" if stata[2] else ""
            return f"Write {stata[3]}." if stata[1] == "c" else f"Write C({stata[3]}{reference})."
        if re.search(r"[=<>(]", name):
            return "For an expression, name it in [data.derive]."
        return suggest(name, [*self.columns, *also])

    def label(self, name: str, value: float) -> str:
        """A value of a column, as the user wrote it."""
        return shown(value) if self.columns[name] is None else self.vocabulary.labels[int(value)]

    def require_number(self, name: str) -> None:
        if not (labels := self.labels(name)):
            return
        traits = self.traits_of(name)
        if traits.mostly_numbers:
            code = min(labels - traits.numbers.keys())
            raise InputError(
                f"column '{name}' must hold numbers, but has '{code}'. {mend_for_code(name, code)}"
            )
        levels = ", ".join(f"'{label}'" for label in sorted(labels)[:6]) + ", ..." * (len(labels) > 6)
        raise InputError(
            f"column '{name}' must hold numbers, but has text: {levels}. Make a column of 0 and 1 in [data.derive], "
            f"from a condition such as `{name}` == '...', with the value that is to be 1."
        )


def mend_for_code(name: str, code: str, *, can_derive: bool = True) -> str:
    if re.fullmatch(r"[-+0-9\s]*[.,][0-9.,]+", code):
        return 'Set `decimal` to "," or "." in [data].'
    if not can_derive:
        return "Correct those cells."
    return (
        f"Derive a number for it, as in where({name} == '{code}', 0, {name}). Or, in [data.types], make the column "
        'a "category", or a "number" that is missing there.'
    )
