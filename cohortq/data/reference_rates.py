"""Reading the tables of reference rates that analyses name. Each goes into the spec, and so is stored with it."""

from pathlib import Path
from typing import Any

import numpy as np

from cohortq.common.notes import Note
from cohortq.data.sources import Sources
from cohortq.errors import InputError
from cohortq.readers.table import Column, Words
from cohortq.spec.schema import Source, Spec, validated
from cohortq.spec.words import words_of

_MOST_CELLS = 2_000_000


def with_tables_read(spec: Spec, folder: Path, notes: list[Note]) -> Spec:
    """Each `expected` that has a `path` gets a `table` in its place."""
    analyses = dict(spec.analyses)
    for name, given in spec.analyses.items():
        expected = given.get("expected")
        if given.get("method") != "rates" or not isinstance(expected, dict) or "path" not in expected:
            continue
        place = f"analyses.{name}.expected"
        if "table" in expected:
            raise InputError(f"{place}: give a `path` or a `table`, not both.")
        of_file = {key: value for key, value in expected.items() if key in Source.model_fields}
        others = {key: value for key, value in expected.items() if key not in of_file}
        scales = given.get("scales")
        words = words_of(spec) | spec.data.derive.keys() | set(scales if isinstance(scales, dict) else ())
        table = _read(validated(Source, of_file, place), Sources(spec.data, folder, words, notes), place)
        analyses[name] = given | {"expected": others | {"table": table}}
    return spec.model_copy(update={"analyses": analyses})


def _read(source: Source, sources: Sources, place: str) -> dict[str, list[Any]]:
    table = sources.from_file(source, place)
    if table.size * len(table.columns) > _MOST_CELLS:
        raise InputError(
            f"{place}.path: the table has more than {_MOST_CELLS:,} cells. Keep the columns that you need."
        )
    for column in table.columns.values():
        if column.fault:
            raise InputError(f"{place}.path: {column.fault}")
    return {name: _cells(column) for name, column in table.columns.items()}


def _cells(column: Column) -> list[Any]:
    """As JSON holds them."""
    if isinstance(column.values, Words):
        return column.values.as_text().to_pylist()
    return [value if np.isfinite(value) else None for value in column.values.tolist()]
