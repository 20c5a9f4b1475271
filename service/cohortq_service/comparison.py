"""Several studies at once: their tables one under another or side by side, and what differs in their specs."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import pandas as pd

from cohortq.common.notes import Note, warning
from cohortq.results.vocabulary import KEYS
from cohortq_service.findings import Findings
from cohortq_service.text import aligned, figure

Filters = Mapping[str, Any]
_VALUES = ("estimate", "se", "lower", "upper", "failed", "truth", "bias", "rmse", "coverage", "partial")
_WIDEST = 48


def stacked(
    studies: Sequence[Findings], read: Callable[[Findings, Filters], pd.DataFrame], filters: Filters
) -> pd.DataFrame:
    """Under the names that the SQL view gives a study. A filter's value need be in only one of them."""
    tables = [read(study.among(studies), filters) for study in studies]
    for study, table in zip(studies, tables, strict=True):
        table.insert(0, "study_id", study.study.id)
        table.insert(1, "study", study.study.name)
        if any(other.partial for other in studies):
            table["partial"] = study.partial
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def notes_of(studies: Sequence[Findings]) -> list[Note]:
    """Each says which study it is about, with any error that ended that."""
    notes = []
    for findings in studies:
        study = findings.study
        errors = [warning(study.error)] if study.error else []
        for note in (*findings.notes(), *errors):
            notes.append(
                note._replace(scenario=": ".join(filter(None, (f"study {study.id}", note.scenario))))
            )
    return notes


def side_by_side(table: pd.DataFrame, ids: Sequence[int]) -> pd.DataFrame:
    """From a stacked table: a row for each key, and columns such as `estimate_4` for study 4."""
    keys = list(KEYS)
    wide = table[keys].drop_duplicates()
    values = [name for name in _VALUES if name in table]
    for study in ids:
        of_study = table.loc[table["study_id"] == study, [*keys, *values]]
        wide = wide.merge(of_study.rename(columns={name: f"{name}_{study}" for name in values}), "left", keys)
    return wide


def for_terminal(wide: pd.DataFrame, ids: Sequence[int]) -> pd.DataFrame:
    """One cell for each study: its estimate and interval, or in a simulation its bias and coverage too."""

    def cell(row: pd.Series, study: int) -> str:
        estimate, lower, upper, bias, coverage = (
            figure(row.get(f"{name}_{study}")) for name in ("estimate", "lower", "upper", "bias", "coverage")
        )
        if bias:
            return f"{estimate}, bias {bias}" + f", coverage {coverage}" * bool(coverage)
        return f"{estimate} ({lower}, {upper})" if lower or upper else estimate

    rows = [row for _, row in wide.iterrows()]
    return wide[list(KEYS)].assign(**{f"study {study}": [cell(row, study) for row in rows] for study in ids})


def differences(records: Mapping[int, Mapping[str, Any]]) -> pd.DataFrame:
    """From each study's provenance: a row for each dotted key whose values are not all the same."""
    flat = {
        study: dict(_flattened(record["spec"])) | {key: record[key] for key in ("data_hash", "code_version")}
        for study, record in records.items()
    }
    keys = dict.fromkeys(chain.from_iterable(flat.values()))
    rows = [[key, *(values.get(key) for values in flat.values())] for key in keys]
    differing = [row for row in rows if any(value != row[1] for value in row[2:])]
    return pd.DataFrame(differing, columns=["key", *(f"study_{study}" for study in flat)], dtype=object)


def _flattened(value: Any, place: str = "") -> Iterator[tuple[str, Any]]:
    """An empty strategy is a value. An empty list is the same as a key that an earlier release did not have."""
    if isinstance(value, dict) and value:
        for key, item in value.items():
            yield from _flattened(item, f"{place}.{key}" if place else key)
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        for position, item in enumerate(value, 1):
            yield from _flattened(item, f"{place}[{position}]")
    elif value != [] or place.startswith("analyses"):
        yield place, value


def differences_as_text(table: pd.DataFrame) -> str:
    """Long values stand one under another, whole, since they may differ only at their ends."""
    header = [name.replace("_", " ") for name in table.columns]
    rows = [[key, *map(_written, values)] for key, *values in table.itertuples(index=False)]
    short = [row for row in rows if max(map(len, row[1:])) <= _WIDEST]
    lines = [aligned(header, short)] if short else []
    for row in (row for row in rows if row not in short):
        lines += [row[0], *(f"  {study}: {value}" for study, value in zip(header[1:], row[1:], strict=True))]
    return "\n".join(lines)


def _written(value: Any) -> str:
    return "(not set)" if value is None else json.dumps(value, ensure_ascii=False)
