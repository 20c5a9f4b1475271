"""Where each trial starts and ends."""

from dataclasses import dataclass

import numpy as np

from cohortq.analysis.sample import Sample
from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, located
from cohortq.kernels.history import after_first
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression, Name
from cohortq.methods.target_trials.options import TrialOptions

IN_A_TRIAL = "`in a trial`"  # no column that a spec can name has these marks
_STARTS = "`starts a trial`"
_LACKS = "`would start a trial`"


def _continues(cohort: Cohort, rows: Ints) -> Flags:
    """Whether each row is of the same person as the one before it, and of the next period."""
    same_person = np.diff(cohort.person[rows], prepend=-1) == 0
    return same_person & (np.diff(cohort.intervals[0][rows], prepend=0.0) == 1)


def _keeps_arm(cohort: Cohort, rows: Ints, options: TrialOptions) -> Flags:
    """Whether a trial on the row before goes on to each row."""
    switches = np.diff(cohort[options.treatment][rows], prepend=0.0) != 0
    return _continues(cohort, rows) & ~(switches & options.per_protocol)


def with_trials_marked(
    cohort: Cohort,
    options: TrialOptions,
    where: Expression | None,
    eligible: Expression,
    needs: list[Expression],
) -> Cohort:
    """With a column that is 1 on the rows in some trial, and on those that end one by differing from its arm.

    `needs` is what a trial must know on its first row.
    """
    rows = cohort.at_risk
    if options.complete_cases and where is not None:
        rows = rows[~cohort.missing(where, rows)]
    rows = rows[cohort.holds(where, rows, "where")]
    leaves = np.isnan(cohort[options.event][rows])
    for name in (entry.censoring for entry in options.weights if entry.censoring and not entry.where):
        leaves |= cohort[name][rows] == 1
    rows = rows[~after_first(leaves, cohort.person[rows])]

    lacks = np.zeros(len(rows), dtype=bool)
    if options.complete_cases:
        is_incomplete = np.any(
            [cohort.missing(tree, rows) for tree in (eligible, Name(options.treatment), *needs)], axis=0
        )
        lacks = is_incomplete & (evaluate(eligible, cohort)[rows] != 0)
    starts = ~lacks
    starts[starts] = cohort.holds(eligible, rows[starts], "eligible")
    if not starts.any():
        raise InputError("eligible: this holds on no row. Widen it.")
    position = np.arange(len(rows))
    since_run_began = np.maximum.accumulate(position * ~_keeps_arm(cohort, rows, options))
    in_a_trial = np.maximum.accumulate(np.where(starts, position, -1)) >= since_run_began
    marked = in_a_trial | (np.roll(in_a_trial, 1) & _continues(cohort, rows))
    with located("treatment"):
        treated = rows[marked if options.per_protocol else starts]
        cohort.binary(options.treatment, treated)
        if not options.complete_cases:
            cohort.known(Name(options.treatment), treated, options.treatment, "or set complete_cases = true")

    def column(flags: Flags) -> Floats:
        return np.bincount(rows[flags], minlength=cohort.size).astype(float)

    return cohort.with_columns({IN_A_TRIAL: column(marked), _STARTS: column(starts), _LACKS: column(lacks)})


@dataclass(frozen=True)
class Trials:
    start: Ints  # among the sample's `followed`
    rows: Ints  # the same, as rows of the cohort
    length: Ints  # the uncensored rows of each, within the horizon
    event: Floats  # on the last of those
    arm: Floats
    time: Floats
    incomplete: int  # trials that were left out for a missing value

    @classmethod
    def of(cls, marked: Cohort, sample: Sample, options: TrialOptions) -> "Trials":
        followed = sample.followed
        was_censored = after_first(~sample.staying, marked.person[followed])
        start = np.flatnonzero((marked[_STARTS][followed] == 1) & ~was_censored)
        run = np.cumsum(~_keeps_arm(marked, followed, options)) - 1
        end_of_run = np.zeros(run[-1] + 1, np.int64)
        end_of_run[run[sample.used]] = sample.used + 1  # the last of each run stays
        length = (end_of_run[run[start]] - start).clip(0, options.horizon)
        event = np.zeros(len(followed))
        event[sample.used] = sample.event
        rows = followed[start]
        return cls(
            start,
            rows,
            length,
            event[start + length - 1] * (length > 0),
            marked[options.treatment][rows],
            marked.intervals[0][rows],
            int(marked[_LACKS].sum()),
        )
