"""Weights that do what the spec asks, where that is seldom what was meant."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from cohortq.analysis.dependence import Dependence
from cohortq.analysis.strategies.future import carried_forward
from cohortq.analysis.weights.entries import WeightEntry
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.periods import TIME
from cohortq.errors import counted
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.tree import Expression, Name, names


def unsuited_rows(entry: WeightEntry, cohort: Cohort, rows: Ints, *, survival: bool) -> Iterator[Note]:
    """An entry has one factor for each of the `rows` that it is fitted on, whatever those stand for."""
    values = cohort[entry.column][rows]
    starts = group_starts(cohort.person[rows])
    once = len(starts) > len(rows)
    if once:
        if survival and entry.censoring and cohort.layout.exit:
            leaving_times = np.unique(cohort.intervals[1][rows[values == 1]])
            if len(leaving_times) > 1:
                yield warning(
                    f"{entry.place} leaves out all the follow-up of the censored, though they leave at different "
                    "times. That biases a survival analysis: give one row per period."
                )
    elif (
        entry.censoring
        and constant_within(*_of_whole_people(entry, cohort))
        and _flags_several_rows(entry, cohort)
    ):
        yield warning(
            f"'{entry.column}' is 1 on every row of those who have it, so {entry.place} censors them from the start. "
            "That biases the estimate. It must be 1 only in the period in which they leave."
        )
    elif not entry.censoring and constant_within(values, starts) and not _sees_its_past(entry, cohort):
        yield warning(
            f"'{entry.column}' never changes within a person, yet {entry.place} weights it anew on every "
            "row, which multiplies the weight by itself. Give it a `where` that holds on first rows alone."
        )
    elif cohort.layout.exit and _unequal_spells(cohort, rows):
        yield warning(
            f"{entry.place} has one factor for each spell, and the spells differ in length. If a spell ends "
            "because something changed, that biases the weights: give one row per period."
        )


def _of_whole_people(entry: WeightEntry, cohort: Cohort) -> tuple[Floats, Ints]:
    """The entry's column on the rows at risk, and where each person's begin."""
    return cohort[entry.column][cohort.at_risk], group_starts(cohort.person[cohort.at_risk])


def _flags_several_rows(entry: WeightEntry, cohort: Cohort) -> bool:
    values, starts = _of_whole_people(entry, cohort)
    return bool(((values[starts[:-1]] == 1) & (np.diff(starts) > 1)).any())


def _sees_its_past(entry: WeightEntry, cohort: Cohort) -> bool:
    return any(entry.column in cohort.layout.reads(factor.tree) for factor in entry.formulas["model"].factors)


def _unequal_spells(cohort: Cohort, rows: Ints) -> bool:
    """Each person's last spell is set aside, since the end of follow-up cuts it short. Months count as equal."""
    entry, exit = cohort.intervals
    lengths = (exit - entry)[rows[:-1][np.diff(cohort.person[rows]) == 0]]
    return bool(lengths.std() > 0.1 * lengths.mean())


def weighted_twice(entries: Sequence[WeightEntry], fitted: Sequence[Ints]) -> Iterator[Note]:
    for (one, rows), (other, other_rows) in combinations(zip(entries, fitted, strict=True), 2):
        if one.column == other.column and (both := len(np.intersect1d(rows, other_rows))):
            yield warning(
                f"{one.place} and {other.place} both weight '{one.column}' on {counted(both, 'row')}, so it counts "
                "twice there. Give each a `where` that excludes the other's."
            )


def confounded_by_numerator(
    entry: WeightEntry, cohort: Cohort, rows: Ints, adjusted: Iterable[Expression]
) -> Iterator[Note]:
    """The weights keep whatever their numerator knows, so the analysis itself must be `adjusted` for it."""
    if "numerator" not in entry.formulas:
        return
    terms = [factor.tree for factor in entry.formulas["numerator"].factors]
    kept = [*terms, *map(Name, entry.options.by)]
    if columns := _unadjusted(entry, cohort, rows, kept, adjusted):
        why = " (with `by`, it is fitted within each level)" if columns[0] in entry.options.by else ""
        bias = "the censoring that depends on" if entry.censoring else "confounding by"
        yield warning(
            f"the numerator of {entry.place} depends on {_listed(columns)}{why}, and the analysis does not adjust "
            f"for that. So {bias} '{columns[0]}' remains, and biases the estimate. Adjust for it, or take it out "
            "of the numerator."
        )


def confounded_outside_where(
    entry: WeightEntry, cohort: Cohort, unweighted: Ints, adjusted: Iterable[Expression]
) -> Iterator[Note]:
    """No weight is needed where an exposure only keeps its last value. On other `unweighted` rows, one is."""
    if entry.censoring or entry.where is None:
        return
    before = entry.value_before(cohort)
    if (cohort[entry.column][unweighted] == before[unweighted]).all():
        return
    if columns := _unadjusted(entry, cohort, cohort.at_risk, [entry.where], adjusted):
        yield warning(
            f"{entry.place} gives no weight to the {counted(cohort.count(unweighted).sum(), 'row')} outside its "
            f"`where`, and the analysis does not adjust for {_listed(columns)}. So confounding by '{columns[0]}' "
            "remains. Where exposure cannot vary, use g-estimation or the g-formula."
        )


def confounded_before_entry(
    entry: WeightEntry, cohort: Cohort, followed: Ints, adjusted: Iterable[Expression]
) -> Iterator[Note]:
    """No weight makes up for who was exposed before their first row at risk. Some entries carry that forward."""
    numerator = entry.formulas["numerator"].factors if "numerator" in entry.formulas else []
    kept = [entry.where, *(factor.tree for factor in numerator)]
    if entry.censoring or not any(entry.column in cohort.layout.reads(tree) for tree in filter(None, kept)):
        return
    first_rows = followed[group_starts(cohort.person[followed])[:-1]]
    before = entry.value_before(cohort)[first_rows]
    if not cohort.continues[first_rows].any() or len(np.unique(before[~np.isnan(before)])) < 2:
        return
    causes = [factor.tree for factor in entry.formulas["model"].factors]
    if columns := _unadjusted(entry, cohort, followed, causes, adjusted):
        yield warning(
            f"people differ in '{entry.column}' before their first row at risk, and {entry.place} takes that past as "
            f"given. So confounding by '{columns[0]}' before entry remains. Leave out those exposed before entry, "
            "or adjust for what led to it."
        )


def _unadjusted(
    entry: WeightEntry,
    cohort: Cohort,
    rows: Ints,
    trees: Iterable[Expression],
    adjusted: Iterable[Expression],
) -> list[str]:
    """The columns of `trees` that vary, and are neither the time, the entry's own past, nor adjusted for."""
    layout = cohort.layout
    always = filter(None, (layout.time, layout.entry, entry.column, TIME if layout.split else None))
    adjusted = [*adjusted, *map(Name, always)]
    if cohort.people < cohort.size and layout.exit:
        adjusted.append(Name(layout.exit))
    covered = {name for tree in adjusted for name in layout.reads(tree)}
    trees = list(trees)
    # first(x) does not adjust for the later values of x.
    later_values = set(carried_forward(trees, layout)) - set(carried_forward(adjusted, layout))
    starts = group_starts(cohort.person[rows])
    covered -= {name for name in later_values if not constant_within(cohort[name][rows], starts)}
    return [
        name
        for name in dict.fromkeys(name for tree in trees for name in names(tree))
        if not covered.issuperset(layout.stored(Name(name)))
        and not _is_time_or_past(name, entry, cohort, rows)
    ]


def _is_time_or_past(name: str, entry: WeightEntry, cohort: Cohort, rows: Ints) -> bool:
    """A file may have its own column for the square of time, or for the last exposure."""
    values = cohort[name][rows]
    before = entry.value_before(cohort)[rows]
    return same_at_each_time(values, cohort, rows) or bool(before.any() and np.array_equal(values, before))


def same_at_each_time(values: Floats, cohort: Cohort, rows: Ints) -> bool:
    """Without periods, whether they are all the same."""
    time = np.zeros(len(rows)) if cohort.layout.time is None else cohort[cohort.layout.time][rows]
    return Dependence.of(values, on=time).is_function


def _listed(columns: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in columns)
