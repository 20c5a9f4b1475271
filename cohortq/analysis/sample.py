"""Which rows an analysis follows, which of them each model sees, and their weights."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cohortq.analysis import row_doubts
from cohortq.analysis.contract import MethodOptions
from cohortq.analysis.hindsight import hindsight
from cohortq.analysis.outcomes import Outcomes
from cohortq.analysis.weights.doubts import (
    confounded_before_entry,
    confounded_by_numerator,
    confounded_outside_where,
    unsuited_rows,
    weighted_twice,
)
from cohortq.analysis.weights.entries import Quantiles, WeightOptions, compile_weights
from cohortq.common.arrays import Flags, Floats, Ints, subset
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.design import few_clusters
from cohortq.errors import EstimationError, InputError, counted, located
from cohortq.kernels.history import after_first
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression, Name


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
    ending: Floats  # over `followed`: 1 for an event
    notes: list[Note] = field(default_factory=list)
    remaining: list[tuple[str, Ints]] = field(
        default_factory=list
    )  # each reason for leaving rows out, and the rest

    @cached_property
    def event(self) -> Floats:
        """On `rows`. Missing only for spells, where it means censored at the exit."""
        return subset(self.ending, self.used)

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
        outcomes: Outcomes,
        cohort: Cohort,
        terms: Mapping[str, str],
        where: Expression | None,
        needs: list[Expression],
        *,
        predicts: bool = False,
        also: Sequence[Expression] = (),
    ) -> None:
        """`needs` is what the outcome model must know on its rows, and on the others too if it `predicts` for all.
        `also` is what else must be known on its rows, and is no covariate.
        """
        self.options = options
        self.cohort = cohort
        self.outcomes = outcomes
        self._where = where
        self._needs = needs
        self._predicts = predicts
        self._also = also
        with located("event"):
            for name in outcomes.events:
                cohort.scope.require_number(name)
        if options.truncate and not options.weights:
            raise InputError("truncate: there are no `weights` to truncate. Remove it.")
        self.entries, self.given = compile_weights(options.weights, cohort.layout, terms)
        # Analyses that select alike share one sample of each data set, and those that weight alike their weights.
        self.weights_key = repr(options.weights) + repr(options.truncate) + repr(sorted(terms.items()))
        selective = self.weights_key if any(e.censoring or e.where for e in self.entries) else None
        self.key = object() if options.complete_cases else (where, selective, outcomes)
        sample = self.sample(cohort)
        for k, entry in enumerate(self.entries):
            entry.fix(cohort, sample.followed[sample.fitted(k)])

    def doubts(self, cohort: Cohort, other_models: Sequence[Expression] = ()) -> list[Note]:
        """`other_models` are the terms of the analysis's models, besides the outcome's and the weights'."""
        sample = self.sample(cohort)
        fitted = [sample.followed[sample.fitted(k)] for k in range(len(self.entries))]
        notes = [*few_clusters(cohort, sample.rows), *weighted_twice(self.entries, fitted)]
        notes += self._doubts_of_rows(cohort, sample)
        for entry, rows in zip(self.entries, fitted, strict=True):
            notes += unsuited_rows(entry, cohort, rows, survival=bool(self.outcomes.events))
        if self.outcomes.events:
            of_weights = [tree for entry in self.entries for tree in entry.covariates]
            notes += hindsight(
                cohort, sample.followed, self.outcomes.events, self._needs, [*of_weights, *other_models]
            )
        return notes

    def _doubts_of_rows(self, cohort: Cohort, sample: Sample) -> Iterator[Note]:
        yield from row_doubts.cluster_as_a_term(cohort, self._needs)
        yield from row_doubts.threshold_between_splits(cohort, [*self._needs, *filter(None, [self._where])])
        yield from row_doubts.exposure_cut_short(cohort, sample.rows, sample.event, self._needs)
        if self.outcomes.returns == "at once":
            yield from row_doubts.recurrence_without_people(cohort)
        if self.options.e_value == "rare":
            measured = self.outcomes.measured
            outcome = sample.event if measured is None else cohort[measured][sample.rows]
            yield from row_doubts.outcome_not_rare(cohort, sample.rows, outcome)

    def confounding_left(self, cohort: Cohort, adjusted: Sequence[Expression] | None = None) -> list[Note]:
        """What the weights leave to the outcome model, or to whatever else is `adjusted` for, in vain."""
        sample = self.sample(cohort)
        adjusted = self._needs if adjusted is None else adjusted
        notes: list[Note] = []
        for entry in self.entries:
            notes += confounded_by_numerator(entry, cohort, sample.rows, adjusted)
            notes += confounded_before_entry(entry, cohort, sample.followed, adjusted)
            unweighted = sample.rows[~self.modelled(sample, entry.column)]
            notes += confounded_outside_where(entry, cohort, unweighted, adjusted)
        return notes

    def modelled(self, sample: Sample, column: str) -> Flags:
        """Over the sample's `rows`: whether any entry of `weights` models this column there."""
        flags = np.zeros(len(sample.followed), dtype=bool)
        for k, entry in enumerate(self.entries):
            if entry.column == column:
                flags[sample.fitted(k)] = True
        return flags[sample.used]

    @property
    def trees(self) -> list[Expression]:
        """Everything that the sample, its weights and the outcome model depend on."""
        weights = [tree for entry in self.entries for tree in (*entry.needs, entry.where)]
        weights += [*self._also, *map(Name, self.given)]
        return [*filter(None, (self._where, *self._needs, *weights)), *map(Name, self.outcomes.events)]

    def sample(self, cohort: Cohort) -> Sample:
        return cohort.shared(self.key, lambda: self._select(cohort))

    def _select(self, cohort: Cohort) -> Sample:
        rows = cohort.at_risk
        notes = list[Note]()
        remaining = []
        if self._where is not None:
            if self.options.complete_cases:
                rows = self._complete(cohort, rows, cohort.missing(self._where, rows), notes)
                remaining.append(("missing", rows))
            rows = rows[cohort.holds(self._where, rows, "where")]
            remaining.append(("where", rows))
            if not len(rows):
                raise InputError("where: this holds on no row. Widen it.")
        censoring = [entry.column for entry in self.entries if entry.censoring]
        rows = self.outcomes.followed(cohort, rows, censoring, notes)
        remaining.append(("outcome", rows))
        sample = self._split(cohort, rows)
        if self.options.complete_cases:
            sample = self._split(
                cohort, self._complete(cohort, rows, self._incomplete(cohort, sample), notes)
            )
        sample.remaining = [*remaining, ("missing", sample.followed)]
        for entry in self.entries:
            entry.check(cohort, sample.followed)
        for k in sample.applies:  # _split took a missing condition for false
            with located(self.entries[k].place):
                cohort.holds(self.entries[k].where, sample.followed[sample.uncensored(k)], "where")
        if not len(sample.rows):
            raise EstimationError("no rows are left once the censored and incomplete ones are out.")
        censored = sample.followed[~sample.staying]
        if lost := cohort.count(censored) @ (self.outcomes.ending(cohort, censored) == 1):
            notes.append(
                warning(f"{counted(lost, 'event')} came once `weights` had censored the person: not counted.")
            )
        sample.notes = [*notes, *self.outcomes.overlapping_causes(cohort, sample.rows)]
        return sample

    def _split(self, cohort: Cohort, rows: Ints) -> Sample:
        entries = list(enumerate(self.entries))
        applies = {k: np.abs(evaluate(e.where, cohort)[rows]) > 0 for k, e in entries if e.where is not None}
        leaves = {k: (cohort[e.column][rows] == 1) & applies.get(k, True) for k, e in entries if e.censoring}
        staying = np.ones(len(rows), dtype=bool)
        reached = {}
        if leaves:
            staying = ~after_first(np.logical_or.reduce(list(leaves.values())), cohort.person[rows])
            for k, _ in entries:
                reached[k] = staying
                staying = staying & ~leaves[k] if k in leaves else staying
        event = self.outcomes.ending(cohort, rows)
        spells = cohort.layout.time is None and self.outcomes.measured is None
        is_used = staying if spells else staying & ~np.isnan(event)
        is_every_row = len(rows) == cohort.size  # then a position is a row, and one array serves as both
        used = rows if is_every_row and is_used.all() else np.flatnonzero(is_used)
        return Sample(
            rows, reached, applies, staying, used, used if is_every_row else subset(rows, used), event
        )

    def _incomplete(self, cohort: Cohort, sample: Sample) -> Flags:
        modelled = np.arange(len(sample.followed)) if self._predicts else sample.used
        wanted = [(tree, modelled) for tree in self._needs]
        wanted += [(tree, sample.used) for tree in (*self._also, *map(Name, self.given))]
        for k, entry in enumerate(self.entries):
            wanted += [(tree, sample.fitted(k)) for tree in entry.needs]
            wanted += [] if entry.where is None else [(entry.where, sample.uncensored(k))]
        missing = np.zeros(len(sample.followed), dtype=bool)
        for tree, positions in wanted:
            missing[positions] |= cohort.missing(tree, sample.followed[positions])
        return missing

    def _complete(self, cohort: Cohort, rows: Ints, missing: Flags, notes: list[Note]) -> Ints:
        if self.entries:  # a running product cannot skip a row
            missing = missing | after_first(missing, cohort.person[rows])
        if missing.any():
            count = cohort.count(rows)
            firsts = np.unique(cohort.person[rows[missing]], return_index=True)[1]
            people = counted(count[missing][firsts].sum(), "person")
            notes.append(
                warning(
                    f"complete cases: {counted(count @ missing, 'row')} of {people} left out, of {count.sum():,.0f}."
                )
            )
        for entry in (entry for entry in self.entries if entry.censoring):
            is_censored = cohort[entry.column][rows] == 1
            if is_censored.any() and missing[is_censored].mean() > max(0.9, 2 * missing.mean()):
                notes.append(
                    warning(
                        f"complete cases leave out the rows on which '{entry.column}' is 1, so {entry.place} makes up "
                        "for nobody. Fill in the values of those rows, from before the person left."
                    )
                )
        return rows[~missing]
