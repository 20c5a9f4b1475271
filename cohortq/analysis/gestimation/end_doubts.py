"""G-estimation needs an end of follow-up that was fixed at entry, and an exposure model that allows for it."""

from collections.abc import Iterator

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, warning

_GROUPS = 6
_BEYOND_CHANCE = 4.5  # standard errors
_MANY = 15  # events


def end_set_by_outcome(span: Floats, followed: Floats, case: Flags) -> Iterator[Note]:
    """`span` is each person's time from entry to `follow_up_end`, and `followed` their number of periods."""
    if np.ptp(span) == 0 or case.sum() < _MANY:
        return
    is_last_period = followed >= span - 1e-9
    expected_earlier = case.sum() * (1 - len(span) / followed.sum())
    of_other_ends = ~np.isclose(span, span[case][0])
    expected_there = case.sum() * followed[of_other_ends].sum() / followed.sum()
    if is_last_period[case].all() and expected_earlier >= _MANY:
        seen = "every event comes in the last period before `follow_up_end`"
    elif not case[of_other_ends].any() and expected_there >= _MANY:
        seen = "all who have the event have the same time to `follow_up_end`, though others do not"
    else:
        return
    yield warning(
        f"{seen}. If it depends on the outcome, psi is biased. Give the time at which each person's follow-up would "
        "have ended without the event."
    )


def exposure_follows_end(name: str, residual: Floats, owner: Ints, span: Floats) -> Iterator[Note]:
    """The exposure model has `span` as a straight line. `residual` is over its rows, and weighted."""
    of_person = np.bincount(owner, residual, len(span))
    cuts = np.unique(np.quantile(span, np.arange(1, _GROUPS) / _GROUPS))
    group = np.searchsorted(cuts, span)
    totals = np.bincount(group, of_person)
    errors = np.sqrt(np.bincount(group, of_person**2))
    if (np.abs(totals) > _BEYOND_CHANCE * errors).any() and errors.max() > 1e-6:
        yield warning(
            f"'{name}' depends on the time from entry to `follow_up_end`, and not in a straight line. That biases psi. "
            "Add that time to exposure.model, with rcs() or C()."
        )
