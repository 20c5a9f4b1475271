"""From a spec's files, or a DataFrame, to the one table that is stored."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cohortq.data.files import read_file
from cohortq.data.jobs import LAST, build_periods
from cohortq.data.table import Table
from cohortq.errors import InputError, located
from cohortq.language.parser import parse
from cohortq.language.tree import names
from cohortq.notes import Note, information
from cohortq.spec.schema import Source, Spec


def load_table(spec: Spec, folder: Path, frame: pd.DataFrame | None, notes: list[Note]) -> tuple[Spec, Table]:
    """With job spells, the spec comes back with its derived events kept to each person's last row."""
    data, spellings = spec.data, _spellings(spec)

    def read(source: Source, place: str, id: str | None, given: pd.DataFrame | None = None) -> Table:
        options, own = (
            source.model_copy(
                update={
                    key: getattr(source, key) or getattr(data, key)
                    for key in ("encoding", "decimal", "dates")
                }
            ),
            list[Note](),
        )
        if given is None and source.path is None:
            raise InputError(
                f"there is no source of data. Add `path` to [{place}]"
                + ", or a [simulation]" * (place == "data")
                + "."
            )
        with located("" if given is not None else f"{place}.path"):
            found = given if given is not None else read_file(folder / str(source.path), options, own)
            with located("" if given is not None else str(folder / str(source.path))):
                table = Table.from_frame(_respelt(found, spellings, own), id, options, own)
        notes.extend(
            note if given is not None else note.prefixed(f"{Path(str(source.path)).name}: ") for note in own
        )
        return table

    if frame is not None and not isinstance(frame, pd.DataFrame):
        raise InputError(f"the data must be a pandas DataFrame, not {type(frame).__name__}.")
    table = read(data, "data", data.id, frame)
    pa.default_memory_pool().release_unused()  # the file's text, which is several times the table
    if (jobs := data.jobs) is None:
        if data.exit in table.dates and data.entry is None:
            raise InputError(
                f"data.exit: '{data.exit}' is a date, so follow-up needs a start. Derive the years between two dates."
            )
        return spec, table
    spells = read(jobs, "data.jobs", jobs.id or data.id)
    matrix = None if jobs.matrix is None else read(jobs.matrix, "data.jobs.matrix", None)
    events = {*jobs.events, *endings(spec.analyses)}
    derive = {
        name: f"where({LAST}, {text}, 0)"
        if name in events and _raw(name, data.derive) <= table.columns.keys()
        else text
        for name, text in data.derive.items()
    }
    built = build_periods(table, spells, matrix, data, events, notes)
    return spec.model_copy(update={"data": data.model_copy(update={"derive": derive})}), built


def _raw(name: str, derive: dict[str, str]) -> set[str]:
    if name not in derive:
        return {name}
    with located(f"data.derive.{name}"):
        read = names(parse(derive[name]))
    earlier = dict(list(derive.items())[: list(derive).index(name)])
    return {raw for other in read for raw in _raw(other, earlier)}


def endings(value: Any, key: str = "") -> Iterator[str]:
    """The columns that the analyses name as events, competing causes or censoring."""
    if isinstance(value, dict):
        for inner, item in value.items():
            yield from endings(item, key if inner == "name" else inner)
    elif isinstance(value, list):
        for item in value:
            yield from endings(item, key)
    elif isinstance(value, str) and key in ("event", "outcomes", "competing", "censoring"):
        yield value


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.strip()).casefold()


def _spellings(spec: Spec) -> dict[str, set[str]]:
    """Every word of the spec that could name a column, by its form without case or spaces."""
    given = json.dumps(
        [spec.data.model_dump(), spec.bootstrap.strata, spec.terms, spec.analyses], ensure_ascii=False
    ).replace("\\n", " ")
    values = [text for text, colon in re.findall(r'"((?:[^"\\]|\\.)*)"(:?)', given) if not colon]
    ruled = [
        name
        for keys in spec.analyses.values()
        if isinstance(rules := keys.get("strategies"), dict)
        for own in rules.values()
        if isinstance(own, dict)
        for name in own
    ]
    words = {
        *values,
        *ruled,
        *(
            a or b
            for text in values
            for a, b in re.findall(r"`([^`]+)`|([^\W\d][\w.]*+)(?!\()", re.sub(r"'[^']*'", "", text))
        ),
    }
    words -= {
        *spec.data.derive,
        *spec.terms,
        *({"t"} - {spec.data.time, spec.data.exit}),
        *([spec.data.time] if spec.data.jobs else []),
    }
    found: dict[str, set[str]] = {}
    for word in words:
        found.setdefault(_folded(word), set()).add(word)
    return found


def _respelt(frame: pd.DataFrame, spellings: dict[str, set[str]], notes: list[Note]) -> pd.DataFrame:
    """A column takes the spec's spelling if that differs only in case or spaces, and nothing else could be meant."""
    own = [str(name).strip() for name in frame.columns]
    forms, changed = [_folded(name) for name in own], {}
    for name, form in zip(own, forms, strict=True):
        if len(words := spellings.get(form, set())) == 1 and name not in words and forms.count(form) == 1:
            changed[name] = min(words)
    if changed:
        notes.append(
            information(
                "columns were matched without regard to case or spaces: "
                + ", ".join(f"'{a}' as '{b}'" for a, b in changed.items())
                + "."
            )
        )
    return frame.set_axis([changed.get(name, name) for name in own], axis="columns")
