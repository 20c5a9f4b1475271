"""Expressions that mix a row's own values with something that runs within the row: the time, or a scale.

A row's parts are computed once, on the cohort, where histories have their meaning. Pieces of time then borrow them.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.errors import InputError
from cohortq.language.checker import HISTORIES
from cohortq.language.scope import Scope, Traits
from cohortq.language.tree import Call, Expression, Name, names


class RowParts:
    def __init__(self, scope: Scope, running: Mapping[str, str | None]) -> None:
        """The `running` names hide any columns of the data that have them, except within a history.

        Each comes with a column whose values are like its own, if there is one: that tells whether it is a date.
        """
        self._of_data = scope
        self._alike = running
        traits = {
            name: Traits(date=bool(like and scope.traits_of(like).date)) for name, like in running.items()
        }
        self.running: Collection[str] = running.keys()
        self.scope = replace(
            scope,
            columns={**scope.columns, **dict.fromkeys(running)},
            traits={**scope.traits, **traits},
            unusable={name: why for name, why in scope.unusable.items() if name not in running},
            sample=self._sample,
            boundaries=[],  # they are checked on the rows, where a running name has no value
        )
        self.trees: dict[str, Expression] = {}  # by the name that stands for each part
        self._sources: dict[str, str] = {}

    def _sample(self, tree: Expression) -> Floats | None:
        if any(self._alike[name] is None for name in names(tree) if name in self.running):
            return None
        return self._of_data.sample(self._in_columns(tree))

    def _in_columns(self, tree: Expression) -> Expression:
        if isinstance(tree, Call):
            return Call(tree.function, tuple(map(self._in_columns, tree.arguments)))
        return (
            Name(str(self._alike[tree.name]))
            if isinstance(tree, Name) and tree.name in self.running
            else tree
        )

    def lifted(self, tree: Expression, source: str) -> Expression:
        """With a name in place of each largest part that does not run. `source` is what the user wrote."""
        read = names(tree)
        running = [name for name in read if name in self.running]
        is_history = isinstance(tree, Call) and tree.function in HISTORIES
        if is_history and (strange := [name for name in running if name not in self._of_data.columns]):
            raise InputError(
                f"a history cannot read '{strange[0]}', which changes within a row. Use a column."
            )
        if is_history or (read and not running):
            known = next((name for name, other in self.trees.items() if other == tree), None)
            name = known or f"`part {len(self.trees)}`"
            self.trees[name] = tree
            self._sources.setdefault(name, source)
            return Name(name)
        if isinstance(tree, Call):
            return Call(tree.function, tuple(self.lifted(argument, source) for argument in tree.arguments))
        return tree

    def values(self, cohort: Cohort, rows: Ints) -> dict[str, Floats]:
        mend = "or set complete_cases = true"
        return {
            name: cohort.known(tree, rows, self._sources[name], mend) for name, tree in self.trees.items()
        }

    def on_pieces(
        self,
        values: Mapping[str, Floats],
        row: Ints,
        running: Mapping[str, Floats],
        describe: Callable[[int], str],
    ) -> Cohort:
        """What lifted trees are evaluated on. `row` is each piece's, as a position in `values` and for `describe`."""
        return Cohort(
            Layout(self.scope, {}, {}),
            np.zeros(len(row), np.int64),
            lambda name: running[name] if name in running else values[name][row],
            lambda piece: describe(int(row[piece])),
        )
