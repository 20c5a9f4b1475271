"""What the names in an expression can mean."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from cohortq.errors import InputError, shown, suggest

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


@dataclass
class Scope:
    columns: dict[str, Labels | None]  # a text column's possible values; None for numbers
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    unusable: dict[str, str] = field(default_factory=dict)  # columns that are an error to use, and why
    # Why a history function cannot be used, if it cannot. `first` and `ever` need order, not periods.
    no_periods: str | None = None
    no_order: str | None = None
    random: bool = False  # whether random() may be used
    used: set[str] = field(default_factory=set)  # every column that was asked for

    def labels(self, name: str) -> Labels | None:
        if name in self.unusable:
            raise InputError(self.unusable[name])
        if name not in self.columns:
            raise InputError(f"there is no column '{name}'. {self.advice(name)}")
        self.used.add(name)
        return self.columns[name]

    def advice(self, name: str, also: Iterable[str] = ()) -> str:
        if owner := next((column for column, labels in self.columns.items() if name in (labels or ())), None):
            return f"For the level of '{owner}', put it in quotes."
        if re.search(r"[=<>(]", name):
            return "For an expression, name it in [data.derive]."
        return suggest(name, [*self.columns, *also])

    def label(self, name: str, value: float) -> str:
        """A value of a column, as the user wrote it."""
        return shown(value) if self.columns[name] is None else self.vocabulary.labels[int(value)]

    def require_number(self, name: str) -> None:
        if labels := self.labels(name):
            raise InputError(
                f"column '{name}' must hold numbers, but has text such as '{min(labels)}'. "
                f"Make a column of 0 and 1 in [data.derive], from a condition such as `{name}` == '{max(labels)}'."
            )
