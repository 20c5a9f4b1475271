"""The numbers that one chunk of work yields, and their stored form."""

import json
from dataclasses import dataclass, field

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note
from cohortq.results.description import Description
from cohortq.results.vocabulary import Coefficient, ColumnLists, Failure, Key

Row = tuple[str, Key]  # an analysis's name, and one of its numbers
_FORMAT = 2


@dataclass
class Batch:
    """Replicates `first`, `first` + 1, ... of one scenario.

    The batch with `first` = 0 is the scenario's reference: the full-data estimates of a cohort, or a
    generator's truths, with their Monte Carlo error as `se`.
    """

    scenario: str
    first: int
    rows: list[Row]
    values: Floats  # (replicates, rows, 4): estimate, se, lower, upper. Resamples have the estimate alone
    failures: list[Failure] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    coefficients: list[tuple[str, Coefficient]] = field(default_factory=list)
    simulated: dict[str, ColumnLists] = field(default_factory=dict)  # by analysis
    description: Description | None = None  # of a cohort, with its reference

    def encode(self) -> tuple[str, bytes]:
        """JSON and little-endian doubles. This is a stored format: `decode` must read every released one."""
        header = {
            "format": _FORMAT,
            "scenario": self.scenario,
            "first": self.first,
            "shape": self.values.shape,
            "rows": [[analysis, *key] for analysis, key in self.rows],
            "failures": self.failures,
            "notes": [[note.analysis, note.message, note.level] for note in self.notes],
            "coefficients": [[analysis, *row] for analysis, row in self.coefficients],
            "simulated": self.simulated,
        }
        if self.description is not None:
            header["description"] = self.description
        return json.dumps(header, separators=(",", ":")), self.values.astype("<f8").tobytes()

    @classmethod
    def decode(cls, text: str, values: bytes) -> "Batch":
        header = json.loads(text)
        notes = header["notes"]
        if header["format"] == 1:  # its notes have no level
            notes = [[*note, "warning"] for note in notes]
        return cls(
            header["scenario"],
            header["first"],
            [(analysis, Key(*key)) for analysis, *key in header["rows"]],
            np.frombuffer(values, "<f8").reshape(header["shape"]),
            [Failure(*failure) for failure in header["failures"]],
            [Note("", *note) for note in notes],
            [(analysis, Coefficient(*row)) for analysis, *row in header["coefficients"]],
            header["simulated"],
            header.get("description"),
        )
