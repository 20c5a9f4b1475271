"""What an analysis waits for, and so where each person's follow-up ends."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from cohortq.common.arrays import Flags, Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import counted
from cohortq.kernels.history import after_first
from cohortq.language.tree import Name

Returns = Literal["never", "after a gap", "at once"]


@dataclass(frozen=True)
class Outcomes:
    events: tuple[str, ...] = ()  # in their order within a period
    returns: Returns = "never"  # when someone may be at risk again after an event
    measured: str | None = None  # an outcome that does not end follow-up
    missing_censors: bool = True  # or else a row without `measured` is only left out of the outcome model

    def ending(self, cohort: Cohort, rows: Ints) -> Floats:
        """1 where any of the events happens. Otherwise missing, if any of them is."""
        if self.measured is not None:
            return np.where(cohort.missing(Name(self.measured), rows), np.nan, 0.0)
        if not self.events:
            return np.zeros(len(rows))
        ending = cohort.take(cohort[self.events[0]], rows)
        for name in self.events[1:]:
            event = cohort[name][rows]
            ending = np.where((ending == 1) | (event == 1), 1.0, ending + event)
        return ending

    def overlapping_causes(self, cohort: Cohort, rows: Ints) -> Iterator[Note]:
        for first, second in combinations(self.events, 2):
            both = (cohort[first][rows] == 1) & (cohort[second][rows] == 1)
            if both.any():
                yield warning(
                    f"'{first}' and '{second}' are both 1 on {counted(cohort.count(rows) @ both, 'row')}. Only "
                    f"'{first}' counts there, which lowers the risk of '{second}'. Derive causes that do not overlap."
                )

    def followed(self, cohort: Cohort, rows: Ints, censoring: Collection[str], notes: list[Note]) -> Ints:
        """The rows up to each person's first unknown outcome. The `censoring` columns account for some of those."""
        for name in self.events:
            self._refuse_later_rows(cohort, rows, name, notes)
        unknown = np.isnan(self.ending(cohort, rows))
        if not unknown.any():
            return rows
        censored = np.zeros(len(rows), dtype=bool)
        for column in censoring:
            censored |= cohort[column][rows] == 1
        if not self.missing_censors:
            notes += self._unmeasured(cohort, rows, unknown, censored)
            return rows
        blank = [name for name in self.events if np.isnan(cohort[name][rows[unknown]]).any()]
        name = self.measured or "' or '".join(blank)
        later = after_first(unknown, cohort.take(cohort.person, rows))
        count = cohort.count(rows)
        left = f", and {counted(count @ later, 'later row')} of theirs not used" if later.any() else ""
        if left or (unknown & ~censored).any():
            people = counted(count @ (unknown & ~censored & ~later), "person")
            notes.append(warning(f"'{name}' is missing for {people}: censored there{left}."))
        return rows[~later] if later.any() else rows

    def _refuse_later_rows(self, cohort: Cohort, rows: Ints, name: str, notes: list[Note]) -> None:
        person = cohort.take(cohort.person, rows)
        happens = cohort.binary(name, rows) == 1
        later = after_first(happens, person)
        if self.returns == "at once" or not later.any():
            return
        if self.returns == "after a gap":
            entry, exit = (times[rows] for times in cohort.intervals)
            people = counted(len(np.unique(person[later])), "person")
            notes.append(
                information(
                    f"{people} came back to be at risk after the event '{name}': each return counts anew."
                )
            )
            later &= np.append(False, happens[:-1] & (entry[1:] <= exit[:-1]))
        mend = (
            "End each person's rows at the event, or leave the later ones out with `where`. "
            "For repeated events, `cox` and `rates` take recurrent = true."
        )
        cohort.refuse(rows[later], f"follow-up goes on after the event '{name}'", mend)

    def _unmeasured(self, cohort: Cohort, rows: Ints, unknown: Flags, censored: Flags) -> Iterator[Note]:
        person = cohort.person[rows]
        lacking = np.setdiff1d(person, person[~unknown | censored])
        if len(lacking):
            yield warning(
                f"'{self.measured}' is missing for {counted(len(lacking), 'person')} of {len(np.unique(person)):,}, "
                "who are left out of its model. That takes them to be like the others with the same covariates. "
                "If more decides who is missing, add a `censoring` entry to `weights`."
            )
        if skipped := np.count_nonzero(unknown & ~censored & ~np.isin(person, lacking)):
            yield information(
                f"'{self.measured}' is missing on {counted(skipped, 'row')} of people who have it on others. "
                "Those rows count in histories and weights, and not in its model."
            )
