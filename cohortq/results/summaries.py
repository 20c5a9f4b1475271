"""The rows of one scenario's result table, from its batches."""

import math
from collections import Counter
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np

from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.errors import counted
from cohortq.results.batch import Batch, Row
from cohortq.results.e_values import e_values
from cohortq.results.intervals import bootstrap_interval
from cohortq.results.simulation_measures import performance
from cohortq.results.vocabulary import diagnostic_keys, quantity
from cohortq.spec.schema import Bootstrap


class Replicates:
    def __init__(self, batches: list[Batch]) -> None:
        self.total = sum(len(batch.values) for batch in batches)
        self.parts: dict[Row, list[Floats]] = {}
        self.used: dict[Row, Floats] = {}  # what `of` has given
        for batch in batches:
            for k, row in enumerate(batch.rows):
                self.parts.setdefault(row, []).append(batch.values[:, k])

    def add_e_values(self, analyses: Mapping[str, Mapping[str, Any]]) -> None:
        """In a simulation, those of each replicate."""
        for row, parts in list(self.parts.items()):
            if analyses[row[0]].get("e_value"):
                for new_row, e_value in e_values(row, np.concatenate(parts)[:, [0, 2, 3]], analyses):
                    self.parts[new_row] = [np.column_stack([e_value, np.full((len(e_value), 3), np.nan)])]

    def of(self, row: Row) -> tuple[Floats, dict[str, float]]:
        """The replicates that gave this row a value, and how many did and did not."""
        values = np.concatenate(self.parts[row]) if row in self.parts else np.empty((0, 4))
        values = values[~np.isnan(values[:, 0])]
        self.used[row] = values
        return values, {"replicates": len(values), "failed": self.total - len(values)}


def cohort_rows(reference: Batch, draws: Replicates, bootstrap: Bootstrap) -> dict[Row, dict[str, float]]:
    table = {}
    diagnostics = {
        (analysis, key)
        for analysis, rows in groupby(reference.rows, lambda row: row[0])
        for key in diagnostic_keys([key for _, key in rows])
    }
    for row, full_data in zip(reference.rows, reference.values[0].tolist(), strict=True):
        kind = quantity(row[1].quantity)
        table[row] = dict(
            zip(("estimate", "se", "lower", "upper"), full_data, strict=True), replicates=0, failed=0
        )
        if draws.total and row not in diagnostics:
            values, tally = draws.of(row)
            table[row] = {"estimate": full_data[0], **tally}
            if len(values) > 1 and not math.isnan(full_data[0]):
                table[row] |= bootstrap_interval(full_data[0], values[:, 0].copy(), kind, bootstrap)
    return table


def with_e_values(
    table: dict[Row, dict[str, float]], analyses: Mapping[str, Mapping[str, Any]]
) -> dict[Row, dict[str, float]]:
    """A cohort's table, with each analysis's E-values after its other rows."""
    added = {}
    for row, cells in table.items():
        values = np.array([[cells.get(name, math.nan) for name in ("estimate", "lower", "upper")]])
        for new_row, e_value in e_values(row, values, analyses):
            added[new_row] = {"estimate": float(e_value[0]), "replicates": 0, "failed": 0}
    order = list(analyses)
    return dict(sorted((table | added).items(), key=lambda item: order.index(item[0][0])))


def empty_rows(reference: Batch) -> list[Note]:
    failed = {failure.analysis for failure in reference.failures}
    unknown = np.isnan(reference.values[0, :, 0])
    empty = Counter(
        (name, key.quantity) for (name, key), nan in zip(reference.rows, unknown, strict=True) if nan
    )
    return [
        warning(f"{what} has no finite value on {counted(count, 'row')}, left empty.").about(name)
        for (name, what), count in empty.items()
        if name not in failed
    ]


def simulation_rows(reference: Batch, draws: Replicates, analyses: list[str]) -> dict[Row, dict[str, float]]:
    truths = dict(zip(reference.rows, reference.values[0].tolist(), strict=True))
    curves = {
        curve: k for k, curve in enumerate(dict.fromkeys((name, *key[:-1]) for name, key in draws.parts))
    }

    def place(row: Row) -> tuple[int, int, float]:
        analysis, key = row
        return (
            analyses.index(analysis),
            curves[analysis, *key[:-1]],
            -math.inf if key.time is None else key.time,
        )

    table = {}
    for row in sorted(draws.parts, key=place):
        values, table[row] = draws.of(row)
        if (truth := truths.get((row[0], row[1]._replace(outcome=""))) or truths.get(row)) is not None:
            table[row] |= {"truth": truth[0], "truth_mcse": truth[1]}
        if len(values):
            with np.errstate(all="ignore"):
                table[row] |= performance(values, table[row].get("truth"), quantity(row[1].quantity).null)
    return table
