"""A cohort as arrays, with each person's rows together and in time order."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cohortq.common.arrays import Flags, Floats, Ints, Item
from cohortq.errors import InputError, counted, shown
from cohortq.kernels.history import after_first
from cohortq.kernels.matrix import group_starts
from cohortq.language.checker import HISTORIES
from cohortq.language.evaluate import evaluate
from cohortq.language.scope import Scope, mend_for_code
from cohortq.language.tree import Call, Expression, Name, children, names, walk

T = TypeVar("T")
_DEEPEST = 200
_ANY_NUMBER = 1.2345


@dataclass(frozen=True)
class Layout:
    """What all data sets of one study have in common. Trees are checked."""

    scope: Scope
    definitions: Mapping[str, Expression]  # derived columns
    conditions: Mapping[str, Expression]  # a row is analysed if all hold; keyed by where the spec says so
    time: str | None = None
    entry: str | None = None
    exit: str | None = None
    sampling_weight: str | None = None
    cluster: str | None = None
    split: tuple[float, ...] = ()
    job_rates: tuple[str, ...] = ()  # the columns of exposure that were summed from job spells
    exact_times: tuple[
        str, ...
    ] = ()  # the columns between which a person was followed, within a built period

    @property
    def clock(self) -> str:
        """The column of follow-up time, where there is any."""
        return str(self.time or self.exit)

    @property
    def needs_sandwich(self) -> bool:
        """Whether the design makes a model's own standard errors wrong."""
        return bool(self.sampling_weight or self.cluster)

    @property
    def is_plain(self) -> bool:
        """Whether people who are alike in the columns that a model reads can be analysed as one."""
        return not self.needs_sandwich and not self.split

    def reads(self, tree: Expression) -> list[str]:
        """Every column that an expression depends on, through derived columns too."""
        read = names(tree)
        seen = set(read)
        for name in read:  # grows as it goes
            if name in self.definitions:
                further = [other for other in names(self.definitions[name]) if other not in seen]
                read += further
                seen.update(further)
        return read

    @cached_property
    def _depths(self) -> dict[str, int]:
        depths: dict[str, int] = {}

        def depth(node: Expression) -> int:
            below = (
                depths.get(node.name, 0)
                if isinstance(node, Name)
                else max(map(depth, children(node)), default=0)
            )
            return 1 + below

        for name, tree in self.definitions.items():
            depths[name] = depth(tree)
        return depths

    def require_shallow(self, name: str) -> None:
        """For whatever writes a derived column out in full."""
        if self._depths.get(name, 0) > _DEEPEST:
            raise InputError(
                f"'{name}' is derived through a chain more than {_DEEPEST} operations deep, which is too deep for "
                "this method. Shorten the chain, or store one of its columns in the data."
            )

    def stored(self, tree: Expression) -> list[str]:
        """Those of `reads` that are not derived."""
        return [name for name in self.reads(tree) if name not in self.definitions]

    def histories(self, tree: Expression) -> list[Call]:
        """The history functions that an expression uses, through derived columns too."""
        trees = [tree, *(self.definitions[name] for name in self.reads(tree) if name in self.definitions)]
        return [
            part
            for whole in trees
            for part in walk(whole)
            if isinstance(part, Call) and part.function in HISTORIES
        ]


class Cohort:
    """Columns are fetched or derived when first asked for. No row is ever removed: histories need them all."""

    def __init__(
        self, layout: Layout, person: Ints, fetch: Callable[[str], Floats], describe: Callable[[int], str]
    ) -> None:
        self.layout = layout
        self.scope = layout.scope
        self.person = person  # 0, 0, 1, 2, 2, ...
        self.size = len(person)
        self.people = int(person[-1]) + 1
        self.describe = describe  # names a row in a message
        self.copies: Floats | None = None  # of each person, in a cohort that `collapse` made
        # Where these rows stand for those of another cohort: which of them are from entry to the study on.
        self.in_study: Callable[[], Flags] | None = None
        self._fetch = fetch
        self._columns: dict[str, Floats] = {}
        self._shared: dict[Hashable, Any] = {}
        self.starts = group_starts(person)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._columns:
            if self._is_derived(name):
                self._derive(name)
            else:
                self._columns[name] = self._fetch(name)
        return self._columns[name]

    def _is_derived(self, name: str) -> bool:
        return name in self.layout.definitions

    def _derive(self, name: str) -> None:
        """After what it is derived from, and without recursion, since a chain may be long."""
        definitions = self.layout.definitions
        pending = [name]
        while pending:
            tree = definitions[pending[-1]]
            lacking = [
                other for other in names(tree) if self._is_derived(other) and other not in self._columns
            ]
            if lacking:
                pending.append(lacking[0])
            else:
                self._columns[pending.pop()] = evaluate(tree, self)

    def with_columns(self, columns: Mapping[str, Floats]) -> "Cohort":
        """The same rows, with other values in these columns. Derived columns are computed anew."""
        definitions = {name: tree for name, tree in self.layout.definitions.items() if name not in columns}
        changed = Cohort(
            replace(self.layout, definitions=definitions),
            self.person,
            lambda name: columns[name] if name in columns else self[name],
            self.describe,
        )
        changed.people = self.people
        changed.in_study = lambda: self.has_entered
        return changed

    def frame(self, columns: list[str], rows: Ints) -> pd.DataFrame:
        """For a user to read: text as text, and whole numbers as integers."""
        table = {}
        for name in columns:
            values = self[name][rows]
            if self.scope.columns[name] is not None:
                table[name] = pd.Series(values).map(dict(enumerate(self.scope.vocabulary.labels)))
            else:
                whole = ((values == np.rint(values)) & (np.abs(values) < 2**53) | np.isnan(values)).all()
                table[name] = pd.Series(values).astype("Int64" if whole else float)
        return pd.DataFrame(table)

    def count(self, rows: Ints) -> Floats:
        """How many people each row stands for."""
        if self.copies is None:
            return np.ones(len(rows))
        return self.take(self.copies, rows) if self.people == self.size else self.copies[self.person[rows]]

    def sampling_weights(self, rows: Ints) -> Floats:
        """Of rows at risk, as multiples of their mean. They are 1 in a study that has none."""
        if self.layout.sampling_weight is None:
            return np.ones(len(rows))
        return self[self.layout.sampling_weight][rows] / self.mean_sampling_weight

    def sampling_weights_if_any(self, rows: Ints) -> Floats | None:
        return None if self.layout.sampling_weight is None else self.sampling_weights(rows)

    @cached_property
    def mean_sampling_weight(self) -> float:
        name = self.layout.sampling_weight
        return 1.0 if name is None else float(self[name][self.at_risk].mean())

    def units(self, rows: Ints) -> Ints:
        """The independent unit that each of some rows at risk belongs to: its cluster, or else its person."""
        if self.layout.cluster is None:
            return self.person[rows]
        return np.unique(self[self.layout.cluster][rows], return_inverse=True)[1]

    def take(self, column: NDArray[Item], rows: Ints) -> NDArray[Item]:
        """column[rows]. Most analyses use every row, and then get the column itself: do not write to it."""
        return column if not self.layout.conditions and rows is self.at_risk else column.take(rows)

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        """Work that several analyses of this cohort would otherwise each do."""
        if key not in self._shared:
            self._shared[key] = build()
        value: T = self._shared[key]
        return value

    @property
    def most_rows(self) -> int:
        """Its own, or those of the periods that analyses have cut it into."""
        return max([self.size, *(value.size for value in self._shared.values() if isinstance(value, Cohort))])

    def has_shared(self, key: Hashable) -> bool:
        return key in self._shared

    def require_follow_up(self) -> None:
        if self.layout.time is None and self.layout.exit is None:
            raise InputError("this method needs follow-up time. Name a `time` or an `exit` column in [data].")

    @cached_property
    def intervals(self) -> tuple[Floats, Floats]:
        """Each row covers (entry, exit]. Without an entry, time 0 is covered too."""
        self.require_follow_up()
        layout = self.layout
        if layout.time is not None:
            return self[layout.time], self[layout.time] + 1.0
        assert layout.exit is not None
        return np.zeros(self.size) if layout.entry is None else self[layout.entry], self[layout.exit]

    @property
    def entries(self) -> Floats:
        """The first of `intervals`, without making the second."""
        return self.intervals[0] if self.layout.time is None else self[self.layout.time]

    @property
    def exact_intervals(self) -> tuple[Floats, Floats]:
        """As `intervals`, less the part of a built period that is before entry or after exit."""
        if not self.layout.exact_times:
            return self.intervals
        start, end = self.layout.exact_times
        return self[start], self[end]

    @cached_property
    def continues(self) -> Flags:
        """Whether each row has the same person as the one before it."""
        return np.concatenate([[False], self.person[1:] == self.person[:-1]])

    @cached_property
    def at_risk(self) -> Ints:
        rows = np.arange(self.size)
        for key, tree in self.layout.conditions.items():
            rows = rows[self.holds(tree, rows, key)]
            if not len(rows):
                raise InputError(f"{key} holds on no row. Widen it.")
        return rows

    @cached_property
    def has_entered(self) -> Flags:
        """Whether each row is the person's first at risk, or a later one. A condition on at_entry() has no say."""
        if self.in_study is not None:
            return self.in_study()
        rows = np.arange(self.size)
        for key, tree in self.layout.conditions.items():
            if not any(call.function == "at_entry" for call in self.layout.histories(tree)):
                rows = rows[self.holds(tree, rows, key)]
        at_risk = np.zeros(self.size, dtype=bool)
        at_risk[rows] = True
        return at_risk | after_first(at_risk, self.person)

    def require_rows_at_risk(self) -> Ints:
        """Finding them refuses a condition that holds on none."""
        return self.at_risk

    def holds(self, tree: Expression | None, rows: Ints, what: str) -> Flags:
        if tree is None:
            return np.ones(len(rows), dtype=bool)
        return self.known(tree, rows, what, "or say what is meant with isna()") != 0

    def known(self, tree: Expression, rows: Ints, what: str, mend: str) -> Floats:
        """The values on some rows, none of them missing. Do not write to them."""
        self.refuse_codes(tree, rows)
        values = self.take(evaluate(tree, self), rows)
        if not np.isfinite(values).all():
            bad = rows[~np.isfinite(values)]
            if empty := [name for name in self.layout.stored(tree) if np.isnan(self[name][bad]).any()]:
                source = self.scope.texts_of_numbers.get(empty[0], empty[0])
                cause = "" if len(empty) == 1 and source == what else f", for want of '{source}',"
                self.refuse(bad, f"{what} is missing{cause}", f"Fill it in, {mend}.")
            if not self.continues[bad].any() and any(
                call.function == "lag" for call in self.layout.histories(tree)
            ):
                self.refuse(bad, f"{what} has no value before a person's first row,", "Give lag() a `fill`.")
            self.refuse(bad, f"{what} is missing or infinite", "Look for log(0), a division by 0 or a gap.")
        return values

    def missing(self, tree: Expression, rows: Ints) -> Flags:
        self.refuse_codes(tree, rows)
        return np.isnan(evaluate(tree, self)[rows])

    def refuse_codes(self, tree: Expression, rows: Ints) -> None:
        """A code such as <LOD is no number, but is not missing either. Refuse it where the result depends on it."""
        texts = self.scope.texts_of_numbers
        hidden = [name for name in self.layout.reads(tree) if name in texts] if texts else []
        is_code = {name: np.isnan(self[name]) & ~np.isnan(self[texts[name]]) for name in hidden}
        if not any(flags.any() for flags in is_code.values()):
            return
        as_if = self.with_columns({name: np.where(is_code[name], _ANY_NUMBER, self[name]) for name in hidden})
        needed = rows[np.isnan(evaluate(tree, self)[rows]) & ~np.isnan(evaluate(tree, as_if)[rows])]
        for name in hidden if len(needed) else ():
            coded = needed[is_code[name][needed]]
            if not len(coded):  # it is read through a history
                coded = np.flatnonzero(is_code[name] & np.isin(self.person, self.person[needed]))
            if len(coded):
                column = texts[name]
                code = self.scope.label(texts[name], self[texts[name]][coded[0]])
                raise InputError(
                    f"column '{column}' holds numbers, except on {counted(len(coded), 'row')} where one is needed: "
                    f"{self.describe(int(coded[0]))} has '{code}'. {mend_for_code(column, code)}"
                )

    def binary(self, name: str, rows: Ints) -> Floats:
        """A column of 0, 1 and missing."""
        self.refuse_codes(Name(name), rows)
        values = self.take(self[name], rows)
        if (other := (values != 0) & (values != 1) & (values == values)).any():
            fault = f"'{name}' must be 0 or 1, but is {shown(values[other][0])} or the like"
            self.refuse(rows[other], fault, "Derive a column of 0 and 1 from it.")
        return values

    def refuse(self, bad: Flags | Ints, fault: str, mend: str) -> None:
        """Raise an error that counts the bad rows and names the first, if there are any."""
        rows = np.flatnonzero(bad) if bad.dtype == bool else bad
        if len(rows):
            first = "" if len(rows) == 1 else "first "
            raise InputError(
                f"{fault} on {counted(len(rows), 'row')} ({first}{self.describe(int(rows[0]))}). {mend}"
            )

    def require_consecutive(self, function: str) -> None:
        gaps = self.shared(
            "gaps", lambda: np.flatnonzero(self.continues[1:] & (np.diff(self.entries) != 1)) + 1
        )
        mend = "Add rows for the skipped periods; `at_risk` keeps them out of the analysis."
        self.refuse(gaps, f"{function}() needs every period of a person, but periods are skipped", mend)
