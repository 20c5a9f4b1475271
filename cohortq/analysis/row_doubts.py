"""Rows that are not what an analysis takes them for."""

from collections.abc import Iterator, Sequence

import numpy as np

from cohortq.analysis.thresholds import misplaced_threshold
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.periods import TIME
from cohortq.errors import shown
from cohortq.language.present import reads_present
from cohortq.language.tree import Expression, Name

_UNEQUAL = 0.05  # the standard deviation of follow-up, as a share of its mean
_RARE = 0.15
_LEAST_EVENTS = 5


def unequal_follow_up(
    cohort: Cohort, rows: Ints, outcome: str, terms: Sequence[Expression]
) -> Iterator[Note]:
    """A risk needs the same follow-up for all, except that an event may end it."""
    exit = cohort.layout.exit
    if exit is None or any(exit in cohort.layout.reads(tree) for tree in terms):
        return
    y = cohort[outcome][rows]
    lengths = (cohort.intervals[1] - cohort.intervals[0])[rows]
    if y.max() <= 1 and not y.all():
        lengths = lengths[(y == 0) | (lengths > lengths[y == 0].max())]
    if lengths.std() > _UNEQUAL * lengths.mean():
        yield warning(
            f"follow-up runs from {lengths.min():.3g} to {lengths.max():.3g}, and this method ignores "
            "person-time. So its results are neither of risks nor of rates. Use `rates` or `cox`."
        )


def exposure_cut_short(
    cohort: Cohort, rows: Ints, event: Floats, terms: Sequence[Expression]
) -> Iterator[Note]:
    """Somebody who dies at work has only part of that period's exposure, which then looks protective."""
    layout = cohort.layout
    for name in layout.job_rates:
        if not any(reads_present(tree, name, layout.definitions) for tree in terms):
            continue
        now = cohort[name][rows]
        before = cohort[name][rows - 1] * cohort.continues[rows]
        exposed = (now > 0) & (before > 0)
        falls = now < 0.9 * before
        cases = exposed & (event == 1)
        others = exposed & (event == 0)
        if cases.sum() >= _LEAST_EVENTS and others.any() and falls[cases].mean() > falls[others].mean() + 0.3:
            yield warning(
                f"the model reads '{name}' in the period of the event, when the exit has cut it short. That makes it "
                f"look protective. Read it with a lag, as in lag({name}) or cum({name}, lag=1)."
            )


def threshold_between_splits(cohort: Cohort, trees: Sequence[Expression]) -> Iterator[Note]:
    layout = cohort.layout
    derived = [
        layout.definitions[name]
        for tree in trees
        for name in layout.reads(tree)
        if name in layout.definitions
    ]
    if layout.split and (value := misplaced_threshold(TIME, layout.split, [*trees, *derived])) is not None:
        yield warning(
            f"'{TIME}' is the start of a piece, so a test of it against {shown(value)} changes only at the next time "
            f"of `split`. Split at {shown(value)}, and write {TIME} >= {shown(value)} or {TIME} < {shown(value)}."
        )


def recurrence_without_people(cohort: Cohort) -> Iterator[Note]:
    of_spells = getattr(cohort, "spells", cohort)
    if of_spells.people == of_spells.size and cohort.layout.entry and not cohort.layout.cluster:
        yield warning(
            "`recurrent` is set, but nobody has a second row. If some rows are of the same person, the intervals are "
            "too narrow: name the `id` in [data]."
        )


def cluster_as_a_term(cohort: Cohort, terms: Sequence[Expression]) -> Iterator[Note]:
    cluster = cohort.layout.cluster
    if cluster is not None and Name(cluster) in terms:
        yield warning(
            f"'{cluster}' is the `cluster`, and a term of the model. A cluster's own coefficient has no variation left "
            "to be judged by, so its interval is far too narrow. The other terms' are sound."
        )


def outcome_not_rare(cohort: Cohort, rows: Ints, outcome: Floats) -> Iterator[Note]:
    """For e_value = "rare"."""
    people, first, person = np.unique(cohort.person[rows], return_index=True, return_inverse=True)
    has_it = np.bincount(person, outcome == 1, len(people)) > 0
    if (share := np.average(has_it, weights=cohort.sampling_weights(rows[first]))) > _RARE:
        yield warning(
            f'e_value is "rare", but {share:.0%} have the outcome. Unless cases were oversampled, that overstates the '
            'E-values: write "common".'
        )
