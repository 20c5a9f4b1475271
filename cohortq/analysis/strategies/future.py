"""Each person's rows from entry to the end of the study, as they would be under a strategy.

This is possible without a simulation only while time and the strategy are all that changes within a person.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.data.periods import runs
from cohortq.errors import InputError
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Call, Expression, Name, children

Rules = Mapping[str, Expression]


def carried_forward(trees: Iterable[Expression], layout: Layout) -> list[str]:
    """The stored columns whose value in every period the expressions need. first() and at_entry() need one."""
    stored: dict[str, None] = {}
    pending = list(trees)
    seen = set()
    for tree in pending:  # grows as it goes
        if isinstance(tree, Name) and tree.name != layout.time and tree.name not in seen:
            seen.add(tree.name)
            if tree.name in layout.definitions:
                pending.append(layout.definitions[tree.name])
            else:
                stored[tree.name] = None
        elif not (isinstance(tree, Call) and tree.function in ("first", "at_entry")):
            pending += children(tree)
    return list(stored)


def check_rules(rules: Rules, layout: Layout, modelled: set[str]) -> None:
    for variable, rule in rules.items():
        if variable == layout.time:
            raise InputError(f"'{variable}' is the time, which a strategy cannot set. Remove it.")
        if variable not in modelled:
            raise InputError(
                f"the model does not use '{variable}', so setting it changes nothing. Add it there."
            )
        if any(rules.keys() & layout.reads(history) for history in layout.histories(rule)):
            raise InputError(
                f"the rule for '{variable}' looks back at a variable that it sets. Use a fixed rule."
            )


class Future:
    def __init__(self, cohort: Cohort, layout: Layout, entry_rows: Ints, entry: Floats, end: float) -> None:
        """`entry_rows` are people's first rows at risk, in periods `entry`. Rows before those are history."""
        before = entry_rows - cohort.starts[cohort.person[entry_rows]]
        if cohort.layout.time is None:
            before[:] = 0
        person, time = runs(entry - before, np.full(len(entry), end))
        self._followed = time >= entry[person]
        source = entry_rows[person] + np.minimum(time - entry[person], 0).astype(np.int64)
        if cohort.layout.time is not None:
            time = np.where(self._followed, time, cohort[cohort.layout.time][source])
        self.has_history = bool(before.any())
        self.rows = np.flatnonzero(self._followed)
        self.person = person[self.rows]
        self.time = time[self.rows]
        self._natural = Cohort(
            layout,
            person,
            lambda name: time if name == layout.time else cohort[name][source],
            lambda row: cohort.describe(source[row]),
        )
        self._natural.in_study = lambda: cohort.has_entered[source]

    def under(self, rules: Rules) -> Cohort:
        """Derived columns are recomputed from what the rules set."""
        cohort = self._natural
        for variable, rule in rules.items():
            values = np.where(self._followed, evaluate(rule, cohort), cohort[variable])
            cohort = cohort.with_columns({variable: values})
        return cohort

    def leaves_unchanged(self, under: Cohort, variable: str) -> bool:
        return np.array_equal(under[variable], self._natural[variable], equal_nan=True)
