"""What a strategy sets on each row, and the outcome model's columns under it."""

from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort, Layout
from cohortq.errors import InputError, located
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.evaluate import evaluate
from cohortq.language.present import reads_present, with_present
from cohortq.language.tree import Expression, Name, names
from cohortq.models.design import Design

_MEND = "or set complete_cases = true"


def _as_set(variable: str) -> Name:
    return Name(f"`{variable} as set`")  # no column that a spec can name has these marks


@dataclass(frozen=True)
class Regime:
    name: str
    rules: Mapping[str, Expression]  # each after those whose present value it reads
    layout: Layout

    @classmethod
    def of(cls, name: str, rules: Mapping[str, Expression], layout: Layout) -> "Regime":
        for column in (column for rule in rules.values() for column in names(rule)):
            layout.require_shallow(column)
        reads = {
            variable: [
                other
                for other in rules
                if other != variable and reads_present(rule, other, layout.definitions)
            ]
            for variable, rule in rules.items()
        }
        try:
            order = TopologicalSorter(reads).static_order()
            return cls(name, {variable: rules[variable] for variable in order}, layout)
        except CycleError as error:
            one, other = error.args[1][:2]
            raise InputError(
                f"the rules for '{one}' and '{other}' read each other. Give one a lag()."
            ) from None

    def reads_own_value(self, variable: str) -> bool:
        return reads_present(self.rules[variable], variable, self.layout.definitions)

    @property
    def is_random(self) -> bool:
        """Whether any rule reads the value that its variable would have taken."""
        return any(map(self.reads_own_value, self.rules))

    def with_present_set(self, tree: Expression, but: str | None = None) -> Expression:
        """The expression on `SetRows.cohort`, with the present value of each variable as set, `but` for one."""
        for variable in self.rules:
            if variable != but:
                tree = with_present(tree, variable, _as_set(variable), self.layout.definitions)
        return tree


class SetRows:
    """One strategy on the `rows` of one data set."""

    def __init__(self, regime: Regime, cohort: Cohort, rows: Ints) -> None:
        self.regime = regime
        self._rows = rows
        self._observed = cohort
        self.cohort = (
            cohort  # with a further column for each variable, of what its rule makes of the observed history
        )
        self.values: dict[str, Floats] = {}  # the same, on the rows
        for variable, rule in regime.rules.items():
            tree = regime.with_present_set(rule, but=variable)
            with located(f"strategies.{regime.name}.{variable}"):
                self.values[variable] = self.cohort.known(tree, rows, "the rule's value", _MEND)
            self.cohort = self.cohort.with_columns({_as_set(variable).name: evaluate(tree, self.cohort)})
        for variable in filter(regime.reads_own_value, regime.rules):
            self._refuse_repeated_shift(variable)

    def outcome_of(self, variable: str, natural: float | Floats) -> Floats:
        """What the rule makes, on each row, of a value that the variable might have taken."""
        name = "`natural value`"
        column = np.zeros(self.cohort.size)
        column[self._rows] = natural
        rule = self.regime.with_present_set(self.regime.rules[variable], but=variable)
        tree = with_present(rule, variable, Name(name), self.regime.layout.definitions)
        return evaluate(tree, self.cohort.with_columns({name: column}))[self._rows]

    def shifts_again(self, variable: str) -> Flags:
        """The rows that have the value of the row before, where the rule would move a value that it had just moved."""
        observed = self._observed[variable][self._rows]
        is_carried = (np.diff(self._observed.person[self._rows], prepend=-1) == 0) & (
            np.diff(observed, prepend=0) == 0
        )
        return is_carried & (self.outcome_of(variable, self.values[variable]) != self.values[variable])

    def _refuse_repeated_shift(self, variable: str) -> None:
        starts = group_starts(self._observed.person[self._rows])
        if (
            constant_within(self._observed[variable][self._rows], starts)
            and self.shifts_again(variable).any()
        ):
            time = self.regime.layout.time
            raise InputError(
                f"strategies.{self.regime.name}.{variable}: this never changes within a person, so the rule would move "
                f'it anew in each period. To move it once, write "where({time} == at_entry({time}), RULE, {variable})".'
            )

    def design(self, design: Design, *, present_only: bool) -> Floats:
        """(terms, rows). A rule that reads its own value sets the present alone, or a shift would apply twice."""
        with located(f"strategies.{self.regime.name}"):
            if present_only or self.regime.is_random:
                return design.matrix(self.cohort, self._rows, rewritten=self.regime.with_present_set)
            return design.matrix(self._run_along(), self._rows)

    def _run_along(self) -> Cohort:
        """With every row set, by rules that read earlier values as set. Each pass settles one more period."""
        cohort = self._observed
        is_settled = False
        while not is_settled:
            is_settled = True
            for variable, rule in self.regime.rules.items():
                values = cohort[variable].copy()
                values[self._rows] = evaluate(rule, cohort)[self._rows]
                is_settled &= np.array_equal(values, cohort[variable], equal_nan=True)
                cohort = self._observed.with_columns(
                    {name: values if name == variable else cohort[name] for name in self.regime.rules}
                )
        return cohort
