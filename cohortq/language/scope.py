"""What the names in an expression can mean."""

from dataclasses import dataclass, field

from cohortq.errors import InputError, suggest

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

    def labels(self, name: str) -> Labels | None:
        if name in self.unusable:
            raise InputError(self.unusable[name])
        if name not in self.columns:
            raise InputError(f"there is no column '{name}'. {suggest(name, self.columns)}")
        return self.columns[name]

    def require_number(self, name: str) -> None:
        if labels := self.labels(name):
            raise InputError(f"column '{name}' must hold numbers, but has text such as '{min(labels)}'.")
