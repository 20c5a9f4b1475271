"""`split`: spells cut at chosen times, for an exposure or an effect that changes there."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.periods import TIME
from cohortq.errors import InputError, shown
from cohortq.kernels.pieces import cut_intervals
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression, Name

FIRST_PIECE = "`first piece`"  # no column that a spec can name has these marks
_SPELL_AT_RISK = "`spell at risk`"


def reads_start(tree: Expression, layout: Layout) -> bool:
    """Whether an expression has a value only once the spells are split."""
    return bool(layout.split) and TIME in layout.reads(tree)


def before_split(layout: Layout) -> Layout:
    conditions = {key: tree for key, tree in layout.conditions.items() if not reads_start(tree, layout)}
    return replace(layout, conditions=conditions, split=()) if layout.split else layout


class Pieces(Cohort):
    """A column keeps its spell's value unless it reads `t`. `endings` are 0 on all but a spell's last piece."""

    def __init__(self, spells: Cohort, layout: Layout, endings: Collection[str]) -> None:
        self.spells = spells
        self._endings = endings
        entry, exit = spells.intervals
        rows = spells.at_risk
        spells.refuse(
            rows[exit[rows] == entry[rows]],
            "data.split: follow-up has no length",
            "Derive an exit such as max(time, 0.5) for half a day.",
        )
        times = np.array(layout.split)
        self._spell, self._start, self._end = cut_intervals(
            entry, exit, rows.repeat(len(times)), np.tile(times, len(rows))
        )
        if len(self._spell) == spells.size:
            raise InputError(
                f"data.split: none of these times is within anybody's follow-up, {shown(entry[rows].min())} to "
                f"{shown(exit[rows].max())}. Give them on the scale of '{layout.exit}'."
            )
        later = {key: tree for key, tree in layout.conditions.items() if reads_start(tree, layout)}
        super().__init__(
            replace(layout, conditions={"[data]": Name(_SPELL_AT_RISK), **later}),
            spells.person[self._spell],
            self._of_pieces,
            lambda row: spells.describe(int(self._spell[row])),
        )

    @cached_property
    def intervals(self) -> tuple[Floats, Floats]:
        return self._start, self._end

    def holds(self, tree: Expression | None, rows: Ints, what: str) -> Flags:
        """A condition on how a spell ended selects all its pieces."""
        read = [] if tree is None else self.layout.reads(tree)
        endings = [
            name for name in read if name in self._endings and not reads_start(Name(name), self.layout)
        ]
        if not endings:
            return super().holds(tree, rows, what)
        return self.with_columns({name: self.spells[name][self._spell] for name in endings}).holds(
            tree, rows, what
        )

    def _is_derived(self, name: str) -> bool:
        return (
            name not in self._endings and super()._is_derived(name) and reads_start(Name(name), self.layout)
        )

    def _of_pieces(self, name: str) -> Floats:
        if name == TIME:
            return self._start
        if name == FIRST_PIECE:
            return (np.diff(self._spell, prepend=-1) != 0).astype(float)
        if name == _SPELL_AT_RISK:
            return np.isin(self._spell, self.spells.at_risk).astype(float)
        if reads_start(Name(name), self.layout):
            values = evaluate(self.layout.definitions[name], self)
        else:
            values = self.spells[name][self._spell]
        is_last = np.diff(self._spell, append=-1) != 0
        return np.where(is_last, values, 0.0) if name in self._endings else values
