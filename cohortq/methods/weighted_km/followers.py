"""Who follows a strategy, and with which of the weights.

A rule that reads its variable's own value makes a random strategy (Young, Hernán and Robins 2014). With p the
exposure model's probability, q(a) is the sum of p(a') over the values a' that the rule turns into a. A row's factor
is q / p at the value observed, and a person follows for as long as q is not 0.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cohortq.analysis.sample import Sampler
from cohortq.analysis.strategies.support import Support, changes_nobody
from cohortq.analysis.weights.entries import WeightEntry
from cohortq.analysis.weights.fitting import Intervention
from cohortq.common.arrays import Flags
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort, Layout
from cohortq.errors import InputError, counted
from cohortq.kernels.curves import keep_following
from cohortq.language.evaluate import evaluate
from cohortq.language.present import reads_present, with_present
from cohortq.language.tree import Call, Expression, Name, Number, names

Rules = Mapping[str, Expression]


@dataclass(frozen=True)
class Strategy:
    """What defines one curve. A group of `by` is a strategy that sets its columns to that group's values."""

    name: str
    rules: Rules
    layout: Layout  # of the data that the rules were written for
    left_alone: tuple[WeightEntry, ...] = ()  # exposures that it does not set
    random: tuple[WeightEntry, ...] = ()  # exposures whose rule reads their own value

    @classmethod
    def weighted_by(cls, name: str, rules: Rules, entries: list[WeightEntry], layout: Layout) -> "Strategy":
        exposures = [entry for entry in entries if not entry.censoring]
        random = [
            entry
            for entry in exposures
            if entry.column in rules and reads_present(rules[entry.column], entry.column, layout.definitions)
        ]
        for column in (column for entry in random for column in names(rules[entry.column])):
            layout.require_shallow(column)
        if continuous := [entry for entry in random if entry.family == "normal"]:
            raise InputError(
                f"strategies.{name}.{continuous[0].column}: a rule that reads its own variable needs the "
                f"probability of each value, and {continuous[0].place} takes this one as continuous. "
                "Use `gformula`, or group the values."
            )
        # A variable with no entry of its own may be weighted under another name, such as that of its start.
        each_has_an_entry = rules.keys() <= {entry.column for entry in exposures}
        left_alone = [
            entry
            for entry in exposures
            if each_has_an_entry and not any(related(entry.column, variable, layout) for variable in rules)
        ]
        return cls(name, rules, layout, tuple(left_alone), tuple(random))

    @property
    def takes_all_weights(self) -> bool:
        return not self.left_alone and not self.random

    @property
    def tests(self) -> list[Expression]:
        """For each rule, that it leaves a row as it is."""
        return [Call("==", (Name(variable), rule)) for variable, rule in self.rules.items()]

    @property
    def trees(self) -> list[Expression]:
        """All that is read to find its followers."""
        return [*self.tests, *(self.outcome_of(entry.column, 0.0) for entry in self.random)]

    def outcome_of(self, variable: str, natural: float) -> Expression:
        """What the rule makes of a value that the variable would have taken."""
        return with_present(self.rules[variable], variable, Number(natural), self.layout.definitions)


def related(one: str, other: str, layout: Layout) -> bool:
    """Whether two columns are the same, or one is derived from the other's present value."""
    return any(reads_present(Name(a), b, layout.definitions) for a, b in ((one, other), (other, one)))


def _parents_read(rule: Expression, variable: str, layout: Layout) -> list[str]:
    """The columns that a derived variable is made of, if its rule reads them all, and not only through it."""
    parents = [name for name in layout.stored(Name(variable)) if name not in (variable, layout.time)]
    apart = with_present(rule, variable, Number(0), layout.definitions)
    return parents if all(reads_present(apart, name, layout.definitions) for name in parents) else []


class Followers:
    """Of one strategy, in one data set. Positions and flags are over the sample's `rows`."""

    def __init__(self, strategy: Strategy, sampler: Sampler, cohort: Cohort) -> None:
        sample = sampler.sample(cohort)
        self._strategy = strategy
        self._rows = sample.rows
        self._person = cohort.person[sample.rows]
        what = "what a strategy or a group is defined by"
        self._unchanged = {
            variable: cohort.holds(test, sample.rows, what)
            for variable, test in zip(strategy.rules, strategy.tests, strict=True)
        }
        self._agrees = dict(self._unchanged)
        leads_to_observed = {}
        for entry in strategy.random:
            observed = cohort[entry.column][sample.followed]
            leads_to_observed[entry] = {
                level: evaluate(strategy.outcome_of(entry.column, level), cohort)[sample.followed] == observed
                for level in np.unique(observed[sample.fitted(sampler.entries.index(entry))]).tolist()
            }
            reachable = np.zeros(len(observed), dtype=bool)
            fitted = sample.fitted(sampler.entries.index(entry))
            for flags in leads_to_observed[entry].values():
                reachable[fitted] |= flags[fitted]
            self._agrees[entry.column] = self._agrees[entry.column] | reachable[sample.used]
        self.intervention = Intervention(strategy.left_alone, leads_to_observed)
        everywhere = np.ones(len(sample.rows), dtype=bool)
        self._following = keep_following(
            np.logical_and.reduce([everywhere, *self._agrees.values()]), self._person
        )
        self.positions = np.flatnonzero(self._following)

    def doubts(self, sampler: Sampler, cohort: Cohort) -> Iterator[Note]:
        strategy = self._strategy
        if strategy.rules and all(unchanged.all() for unchanged in self._unchanged.values()):
            yield changes_nobody(strategy.name)
        deciding = self._following_until_now()
        count = cohort.count(self._rows)
        for variable, rule in strategy.rules.items():
            support = Support.of(cohort[variable][self._rows])
            lacking = support.lacks(evaluate(rule, cohort)[self._rows]) & deciding
            departing = deciding & ~self._agrees[variable]
            if lacking.any():
                yield support.warning(strategy.name, variable, count[lacking].sum() / count[deciding].sum())
            elif departing.any():
                yield from self._unweighted_departures(sampler, cohort, variable, departing)

    def _following_until_now(self) -> Flags:
        """The rows of followers, and those on which they stop following."""
        first_of_person = np.diff(self._person, prepend=-1) != 0
        return first_of_person | np.roll(self._following, 1)

    def _unweighted_departures(
        self, sampler: Sampler, cohort: Cohort, variable: str, departing: Flags
    ) -> Iterator[Note]:
        """Weights make those who stay stand for those who depart, but only where exposure has a model."""
        name = self._strategy.name
        layout = self._strategy.layout
        exposures = [entry for entry in sampler.entries if not entry.censoring]
        entries = [entry for entry in exposures if entry.column == variable]
        rule = self._strategy.rules[variable]
        if not entries:
            same_for_all = set(names(rule)) <= {layout.time}
            # An entry for a column that no rule sets may weight this variable under another name.
            has_a_stand_in = any(entry.column not in self._strategy.rules for entry in exposures)
            if reads_present(rule, variable, layout.definitions) or not (same_for_all or has_a_stand_in):
                yield warning(
                    f"the rule of '{name}' for '{variable}' differs between people, and `weights` has no model of "
                    "it. So the curve is of those who happened to agree, and is biased even without confounding. "
                    f'Add an entry with exposure = "{variable}".'
                )
        elif parents := _parents_read(rule, variable, layout):
            yield warning(
                f"the rule of '{name}' reads '{parents[0]}', from which '{variable}' is derived. "
                f"No weight models that, so its curve is biased. Write the rule in '{variable}', or use `gformula`."
            )
        elif entries[0].family == "normal":
            yield warning(
                f"the followers of '{name}' have one exact value of '{variable}', which {entries[0].place} takes as "
                "continuous. A density cannot weight them: derive a column of 0 and 1, or use `gformula`."
            )
        elif (stranded := departing & ~sampler.modelled(sampler.sample(cohort), variable)).any():
            people = counted(cohort.count(self._rows) @ stranded, "person")
            yield warning(
                f"'{name}' asks for another '{variable}' on rows that {entries[0].place} does not model, so {people} "
                "stop following there and nobody stands for them. That biases its curve. Write a rule that can be "
                "followed on those rows, or widen the entry's `where`."
            )
