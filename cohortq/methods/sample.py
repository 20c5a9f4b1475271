"""Which rows an analysis follows, which of them each model sees, and their weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cohortq.arrays import Flags, Floats, Ints, subset
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, counted, located
from cohortq.kernels.history import after_first
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression, Name
from cohortq.methods.base import MethodOptions
from cohortq.models.weight_entries import Quantiles, WeightEntry, WeightOptions


class FollowUpOptions(MethodOptions):
    weights: list[WeightOptions] = []
    truncate: Quantiles | None = None
    complete_cases: bool = False


class SurvivalOptions(FollowUpOptions):
    event: str
    model: str


@dataclass
class Sample:
    followed: Ints  # rows of the cohort, up to each person's event or first unknown outcome
    # Over `followed`, by the entry's place in `weights`. An entry that is not here has all the rows.
    reached: dict[int, Flags]  # not yet censored when the entry's turn comes
    applies: dict[int, Flags]  # the entry's `where` holds
    staying: Flags  # over `followed`: not censored by an entry of `weights`
    used: Ints  # positions in `followed` that the outcome model sees
    rows: Ints  # the same, as rows of the cohort
    event: Floats  # on those rows. Missing only for spells, where it means censored at the exit
    notes: list[str] = field(default_factory=list)

    def uncensored(self, entry: int) -> Ints:
        return np.flatnonzero(self.reached[entry]) if entry in self.reached else np.arange(len(self.followed))

    def fitted(self, entry: int) -> Ints:
        """The positions in `followed` that an entry of `weights` is fitted on."""
        positions = self.uncensored(entry)
        return positions[self.applies[entry][positions]] if entry in self.applies else positions


class Sampler:
    """The part of an analysis that all survival methods share. It is made on the data that fix the levels."""

    def __init__(
        self,
        options: FollowUpOptions,
        events: Sequence[str],
        cohort: Cohort,
        terms: Mapping[str, str],
        where: Expression | None,
        needs: list[Expression],
        *,
        predicts: bool = False,
        returns: bool = False,
        measured: str | None = None,
    ) -> None:
        """`events` end follow-up, in their order within a period. `needs` is what the outcome model must know
        on its rows, and on the censored ones too if it `predicts` for everybody. With `returns`, someone may be at
        risk again after an event and a gap. `measured` is an outcome that does not end follow-up.
        """
        self.options, self._events, self._where, self._needs, self._predicts = (
            options,
            events,
            where,
            needs,
            predicts,
        )
        self._returns, self._measured = returns, measured
        with located("event"):
            for name in events:
                cohort.scope.require_number(name)
        if options.truncate and not options.weights:
            raise InputError("truncate: there are no `weights` to truncate. Remove it.")
        self.entries = [
            WeightEntry(entry, f"weights[{k}]", cohort.scope, terms)
            for k, entry in enumerate(options.weights, 1)
        ]
        # Analyses that select alike share one sample of each data set, and those that weight alike their weights.
        self.weights_key = repr(options.weights) + repr(options.truncate) + repr(sorted(terms.items()))
        selective = self.weights_key if any(e.censoring or e.where for e in self.entries) else None
        self.key = object() if options.complete_cases else (where, selective, returns, measured, *events)
        read = {name for tree in needs for name in cohort.layout.reads(tree)}
        self.notes = [
            f"the model uses '{name}', which is not known until follow-up ends."
            for name in (cohort.layout.exit, *events)
            if name in read and events
        ]
        sample = self.sample(cohort)
        for k, entry in enumerate(self.entries):
            entry.fix(cohort, sample.followed[sample.fitted(k)], survival=bool(events))

    @property
    def trees(self) -> list[Expression]:
        """Everything that the sample, its weights and the outcome model depend on."""
        weights = [tree for entry in self.entries for tree in (*entry.needs, entry.where)]
        return [*filter(None, (self._where, *self._needs, *weights)), *map(Name, self._events)]

    def sample(self, cohort: Cohort) -> Sample:
        return cohort.shared(self.key, lambda: self._select(cohort))

    def _select(self, cohort: Cohort) -> Sample:
        rows, notes = cohort.at_risk, list[str]()
        if self._where is not None:
            if self.options.complete_cases:
                rows = self._complete(cohort, rows, np.isnan(evaluate(self._where, cohort)[rows]), notes)
            rows = rows[cohort.holds(self._where, rows, "where")]
            if not len(rows):
                raise InputError("where: this holds on no row. Widen it.")
        rows = self._until_outcome(cohort, rows, notes)
        sample = self._split(cohort, rows)
        if self.options.complete_cases:
            sample = self._split(
                cohort, self._complete(cohort, rows, self._incomplete(cohort, sample), notes)
            )
        for k in sample.applies:  # _split took a missing condition for false
            with located(self.entries[k].place):
                cohort.holds(self.entries[k].where, sample.followed[sample.uncensored(k)], "where")
        if not len(sample.rows):
            raise EstimationError("no rows are left once the censored and incomplete ones are out.")
        censored = sample.followed[~sample.staying]
        if lost := cohort.count(censored) @ (self._ending(cohort, censored) == 1):
            notes.append(
                f"{counted(lost, 'event')} came once `weights` had censored the person: not counted."
            )
        sample.notes = notes
        return sample

    def _ending(self, cohort: Cohort, rows: Ints) -> Floats:
        """1 where there is an event, and missing where one that could still happen is not known."""
        if self._measured is not None:
            return np.where(np.isnan(cohort[self._measured][rows]), np.nan, 0.0)
        ending = cohort.take(cohort[self._events[0]], rows)
        for name in self._events[1:]:
            ending = np.where(ending == 0, cohort[name][rows], ending)
        return ending

    def _until_outcome(self, cohort: Cohort, rows: Ints, notes: list[str]) -> Ints:
        person, mend = (
            cohort.take(cohort.person, rows),
            "End each person's rows at the event, or leave the later ones out with `where`.",
        )
        for name in self._events:
            later = after_first(cohort.binary(name, rows) == 1, person)
            if self._returns and later.any():
                entry, exit = (times[rows] for times in cohort.intervals)
                at_once = later & np.append(False, (cohort[name][rows][:-1] == 1) & (entry[1:] <= exit[:-1]))
                people = counted(len(np.unique(person[later])), "person")
                notes.append(
                    f"{people} came back to be at risk after the event '{name}': each return counts anew."
                )
                later = at_once
            cohort.refuse(rows[later], f"follow-up goes on after the event '{name}'", mend)
        unknown = np.isnan(self._ending(cohort, rows))
        if unknown.any():
            name = self._measured or "' or '".join(self._events)
            later = after_first(unknown, person)
            left = (
                f", and {counted(cohort.count(rows) @ later, 'later row')} of theirs not used"
                if later.any()
                else ""
            )
            for column in (e.column for e in self.entries if e.censoring):  # those are accounted for
                unknown &= cohort[column][rows] != 1
            if left or unknown.any():
                people = counted(cohort.count(rows) @ (unknown & ~later), "person")
                notes.append(f"'{name}' is missing for {people}: censored there{left}.")
            return rows[~later]
        return rows

    def _split(self, cohort: Cohort, rows: Ints) -> Sample:
        entries = list(enumerate(self.entries))
        applies = {k: np.abs(evaluate(e.where, cohort)[rows]) > 0 for k, e in entries if e.where is not None}
        leaves = {k: (cohort[e.column][rows] == 1) & applies.get(k, True) for k, e in entries if e.censoring}
        staying, reached = np.ones(len(rows), dtype=bool), {}
        if leaves:
            staying = ~after_first(np.logical_or.reduce(list(leaves.values())), cohort.person[rows])
            for k, _ in entries:
                reached[k] = staying
                staying = staying & ~leaves[k] if k in leaves else staying
        event = self._ending(cohort, rows)
        spells = cohort.layout.time is None and self._measured is None
        used = np.flatnonzero(staying if spells else staying & ~np.isnan(event))
        return Sample(rows, reached, applies, staying, used, subset(rows, used), subset(event, used))

    def _incomplete(self, cohort: Cohort, sample: Sample) -> Flags:
        modelled = np.arange(len(sample.followed)) if self._predicts else sample.used
        wanted = [(tree, modelled) for tree in self._needs]
        for k, entry in enumerate(self.entries):
            wanted += [(tree, sample.fitted(k)) for tree in entry.needs]
            wanted += [] if entry.where is None else [(entry.where, sample.uncensored(k))]
        missing = np.zeros(len(sample.followed), dtype=bool)
        for tree, positions in wanted:
            missing[positions] |= np.isnan(evaluate(tree, cohort)[sample.followed[positions]])
        return missing

    def _complete(self, cohort: Cohort, rows: Ints, missing: Flags, notes: list[str]) -> Ints:
        if self.entries:  # a running product cannot skip a row
            missing = missing | after_first(missing, cohort.person[rows])
        if missing.any():
            count, firsts = cohort.count(rows), np.unique(cohort.person[rows[missing]], return_index=True)[1]
            people = counted(count[missing][firsts].sum(), "person")
            notes.append(
                f"complete cases: {counted(count @ missing, 'row')} of {people} left out, of {count.sum():,.0f}."
            )
        return rows[~missing]
