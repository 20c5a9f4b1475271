"""Checking that the rows have the shape that [data] says: periods, spells, or one row a person."""

import numpy as np

from cohortq.data.cohort import Cohort
from cohortq.errors import Problems
from cohortq.language.tree import Name
from cohortq.spec.schema import Data


def check_shape(cohort: Cohort, data: Data) -> None:
    """Raises one error that lists all the faults."""
    problems = Problems()
    if data.time is not None:
        _check_periods(cohort, data.time, data.id, problems)
    elif data.exit is not None:
        _check_spells(cohort, data, problems)
    else:
        mend = "Keep one row a person, or name a `time` or an `exit` column in [data]."
        cohort.refuse(cohort.continues, f"the same '{data.id}' is repeated", mend)
    problems.raise_any()
    cohort.require_rows_at_risk()


def _check_periods(cohort: Cohort, name: str, id: str | None, problems: Problems) -> None:
    time = cohort[name]
    with problems.gathering():
        cohort.known(Name(name), np.arange(cohort.size), name, "or remove those rows")
    with problems.gathering():
        cohort.refuse(
            np.nan_to_num(time, posinf=0, neginf=0) % 1 != 0,
            f"the time '{name}' is not a whole number",
            "A row with time v covers (v, v + 1]: number the periods, or use `entry` and `exit`.",
        )
    with problems.gathering():
        cohort.refuse(
            cohort.continues & (np.diff(time, prepend=0.0) == 0),
            f"the same '{id}' and '{name}' are repeated",
            "Keep one row per person and period.",
        )
    if cohort.people == cohort.size and time.min() < time.max():
        problems.add(
            f"data.time: `time` is for one row per person and period, but nobody has a second row. "
            f"If '{name}' is the length of follow-up, name it as `exit`."
        )


def _check_spells(cohort: Cohort, data: Data, problems: Problems) -> None:
    rows = cohort.at_risk
    for name in filter(None, (data.entry, data.exit)):
        with problems.gathering():
            cohort.known(Name(name), rows, name, "or leave those rows out with `where` in [data]")
    entry, exit = (times[rows] for times in cohort.intervals)
    mend = "Correct the times, or leave those rows out with `where` in [data]."
    with problems.gathering():
        if data.entry:
            fault = f"the exit '{data.exit}' is not after the entry '{data.entry}'"
            cohort.refuse(rows[exit <= entry], fault, mend)
        else:
            cohort.refuse(rows[exit < 0], f"the exit '{data.exit}' is before the entry at 0", mend)
    same_person = np.diff(cohort.person[rows]) == 0
    overlapping = rows[1:][same_person & (entry[1:] < exit[:-1] - 1e-9 * np.abs(exit[:-1]))]
    mend = "Make a person's spells disjoint." if data.entry else "Keep one row a person, or name an `entry`."
    with problems.gathering():
        cohort.refuse(overlapping, f"the same '{data.id}' has overlapping follow-up", mend)
