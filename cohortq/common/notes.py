"""What a reader is told beside the results, at one of two levels."""

import re
import warnings
from collections.abc import Iterable
from typing import Literal, NamedTuple

from cohortq.errors import CohortqInformation, CohortqWarning, counted

Level = Literal["warning", "information"]
IN_A_PILOT = "in a pilot data set, "  # begins the notes of a simulation's analyses


class Note(NamedTuple):
    scenario: str
    analysis: str
    message: str
    level: Level

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.scenario, self.analysis, self.message)))

    @property
    def labelled(self) -> str:
        return f"{self.level.capitalize()}: {self}"

    def about(self, analysis: str = "", scenario: str = "") -> "Note":
        return self._replace(analysis=analysis or self.analysis, scenario=scenario or self.scenario)

    def prefixed(self, words: str) -> "Note":
        return self._replace(message=words + self.message)


def warning(message: str) -> Note:
    """A number may be wrong, or may not answer the question that was meant."""
    return Note("", "", message, "warning")


def information(message: str) -> Note:
    """What was done or assumed. It gives no reason to doubt a number."""
    return Note("", "", message, "information")


def for_reading(notes: Iterable[Note]) -> list[Note]:
    """Warnings come first, and what the pilot data of several scenarios show is said once."""
    alike: dict[object, list[Note]] = {}
    for note in notes:
        without_numbers = re.sub(r"[\d.,]*\d%?", "", note.message)
        kind = (note.analysis, without_numbers) if note.message.startswith(IN_A_PILOT) else note
        alike.setdefault(kind, []).append(note)
    distinct = []
    for first, *others in alike.values():
        elsewhere = {note.scenario for note in others} - {first.scenario}
        likewise = f" Likewise in {counted(len(elsewhere), 'other scenario')}." if elsewhere else ""
        distinct.append(first._replace(message=first.message + likewise))
        distinct += [note for note in others if note.scenario == first.scenario and note != first]
    return sorted(distinct, key=lambda note: note.level != "warning")


def issue(notes: Iterable[Note], stacklevel: int) -> None:
    """As Python warnings. `stacklevel` counts from the caller."""
    for note in notes:
        category = CohortqWarning if note.level == "warning" else CohortqInformation
        warnings.warn(str(note), category, stacklevel=stacklevel + 1)
