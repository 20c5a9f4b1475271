"""What a study has found: from its stored summary, or, while it is unfinished, from the chunks that are done."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import pandas as pd

from cohortq.common.notes import Note, warning
from cohortq.errors import InputError, shown, suggest
from cohortq.results.description import Description
from cohortq.results.frames import replicate_frame, result_frame, simulated_frame
from cohortq.results.vocabulary import KEYS
from cohortq.study.summary import Summary, summarise
from cohortq_db import results
from cohortq_db.database import Database
from cohortq_db.studies import Progress, definition

_TIMES_LISTED = 10
_results = attrgetter("_table")


class Findings:
    def __init__(self, database: Database, study: Progress) -> None:
        self._database = database
        self.study = study
        self.partial = not study.summarised
        self._companions: Sequence[Findings] = [self]

    def among(self, studies: Sequence["Findings"]) -> "Findings":
        """From now on a filter may have a value that only another of these has."""
        self._companions = studies
        return self

    @cached_property
    def _so_far(self) -> Summary:
        spec, _ = definition(self._database, self.study.id)
        return summarise(spec, lambda name: results.batches(self._database, self.study.id, [name]))

    @cached_property
    def _table(self) -> pd.DataFrame:
        simulation = self.study.kind == "simulation"
        study = self.study
        if not self.partial:
            return result_frame(results.result_rows(self._database, study.id, simulation), simulation)
        if not self._so_far.rows:
            reason = f" {study.error}" if study.error else f" See `cohortq status {study.id}`."
            raise InputError(f"study {study.id} is {study.state}, and has no results yet.{reason}")
        return result_frame(self._so_far.rows, simulation)

    def _marked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The mark is a column, so that it stays with the numbers in an export."""
        return frame.assign(partial=True) if self.partial else frame

    def notes(self) -> list[Note]:
        if not self.partial:
            return results.notes(self._database, self.study.id)
        done = f"{self.study.replicates_done:,} of {self.study.replicates:,} replicates"
        return [
            warning(f"these results are PARTIAL: the study is {self.study.state}, with {done} done."),
            *results.notes(self._database, self.study.id),
            *self._so_far.notes,
            *self._so_far.errors,
        ]

    def description(self) -> Description | None:
        """Of a cohort's people. A simulation has none, nor has a study of an earlier release."""
        references = results.batches(self._database, self.study.id, [""], ["reference"])
        return next((batch.description for batch in references), None)

    def results(self, filters: Mapping[str, Any]) -> pd.DataFrame:
        return self._marked(_selected(self._table, self._checked(filters, KEYS, _results)))

    def replicates(self, filters: Mapping[str, Any]) -> pd.DataFrame:
        if not self.study.replicates:
            raise InputError(f"study {self.study.id} has no replicates. Add some with `cohortq extend`.")
        wanted = self._checked(filters, KEYS, _results)
        batches = results.batches(self._database, self.study.id, wanted.get("scenario"), ["replicates"])
        return self._marked(replicate_frame(batches, wanted))

    def simulated(self, filters: Mapping[str, Any]) -> pd.DataFrame:
        wanted = self._checked(filters, ("analysis", "strategy"), _results)
        return simulated_frame(results.batches(self._database, self.study.id, None, ["reference"]), wanted)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        rows: Any = (
            [(name, *row) for name, row in self._so_far.coefficients]
            if self.partial
            else results.coefficient_rows(self._database, self.study.id)
        )
        return pd.DataFrame(rows, columns=results.COEFFICIENT_COLUMNS).astype(
            {"estimate": float, "se": float}
        )

    def coefficients(self, filters: Mapping[str, Any]) -> pd.DataFrame:
        wanted = self._checked(filters, ("analysis", "term"), attrgetter("_coefficients"))
        return _selected(self._coefficients, wanted)

    def _checked(
        self, filters: Mapping[str, Any], keys: Sequence[str], table_of: Callable[["Findings"], pd.DataFrame]
    ) -> dict[str, list[Any]]:
        """Each filter as a list of values. A misspelt one must not pass for an empty result."""
        wanted = {
            key: list(value) if isinstance(value, list | tuple | set) else [value]
            for key, value in filters.items()
        }
        tables = list(map(table_of, self._companions))
        which = f"study {self.study.id} has no" if len(tables) == 1 else "none of these studies has the"
        for key, values in wanted.items():
            if key not in keys:
                raise InputError(f"this table cannot be filtered by '{key}'. {suggest(key, keys)}")
            present = sorted({value for table in tables for value in table[key].dropna().unique()})
            for value in (value for value in values if value not in present):
                hint = suggest(str(value), (str(choice) for choice in present if choice != ""))
                if key == "time" and len(present) > _TIMES_LISTED:
                    hint = f"Its times are numbers from {shown(present[0])} to {shown(present[-1])}."
                elif key == "time" and present:
                    hint = f"Its times are {', '.join(map(shown, present))}."
                raise InputError(f"{which} {key} {value!r}. {hint}")
        return wanted


def _selected(table: pd.DataFrame, wanted: Mapping[str, Collection[Any]]) -> pd.DataFrame:
    for key, values in wanted.items():
        table = table[table[key].isin(values)]
    return table.reset_index(drop=True)
