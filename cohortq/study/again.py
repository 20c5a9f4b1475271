"""A stored study, made ready to run again: with changes, or as files."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from cohortq.common.notes import Note, warning
from cohortq.data.reference_rates import with_tables_read
from cohortq.data.stored_table import recipe_of, require_same_recipe
from cohortq.errors import InputError, located
from cohortq.readers import stored
from cohortq.readers.table import Table
from cohortq.spec.loading import load_spec
from cohortq.spec.schema import Spec
from cohortq.spec.toml_text import toml_text
from cohortq.study.preparation import Study, planned

SPEC_FILE = "study.toml"
_DATA_FILE = "data.parquet"
_SOME_COLUMNS = 'with store = "used", only the columns that the study read were stored.'
_HEADING = "# Written by `cohortq export`. Each `like` has been written out.\n"


def _keys_given(spec: Spec) -> dict[str, Any]:
    return {"name": spec.name, "seed": spec.seed} | spec.model_dump(by_alias=True, exclude_defaults=True)


def study_again(
    origin: str, spec: Spec, table: Table | None, overrides: Mapping[str, Any] | None, notes: list[Note]
) -> Study:
    """`origin` names the stored study in messages. An override of None removes its key."""
    changed = load_spec(_keys_given(spec), overrides, origin, none_removes=True).spec
    with located(origin):
        if changed.data.path is not None or changed.data.exported:
            raise InputError("data.path: a rerun takes the stored data. For other data, run a spec.")
        if (changed.simulation is None) != (spec.simulation is None):
            raise InputError(
                "a rerun cannot add or remove [simulation]. Export the study, and edit its spec."
            )
        if table is not None:
            require_same_recipe(changed, recipe_of(spec))
        for analysis in changed.analyses.values():
            if isinstance(expected := analysis.get("expected"), dict) and "path" in expected:
                expected.pop("table", None)  # a new file takes the place of the stored table
                notes += [warning(f"{_SOME_COLUMNS} New rates are matched on those alone.")] * (
                    spec.data.store == "used"
                )
        changed = with_tables_read(changed, Path(), notes)
    try:
        return planned(origin, changed, table, notes)
    except InputError as error:
        if spec.data.store == "used" and "there is no column" in str(error):
            raise InputError(f"{error} It may be in the file, but {_SOME_COLUMNS}") from None
        raise


def study_files(spec: Spec, table: Table | None) -> dict[str, bytes]:
    """By name: the spec, the data and any tables of reference rates."""
    keys = _keys_given(spec)
    files = {}
    if table is not None:
        files[_DATA_FILE] = stored.to_parquet(table, recipe_of(spec))
        keys["data"] = {"path": _DATA_FILE, "exported": True} | keys.get("data", {})
    for number, analysis in enumerate(keys["analyses"].values(), 1):
        expected = analysis.get("expected")
        if analysis.get("method") == "rates" and isinstance(expected, dict) and "table" in expected:
            expected["path"] = f"reference-rates-{number}.parquet"
            files[expected["path"]] = _parquet(expected.pop("table"))
    return {SPEC_FILE: (_HEADING + toml_text(keys)).encode(), **files}


def _parquet(columns: Mapping[str, list[Any]]) -> bytes:
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(columns), buffer)
    return buffer.getvalue()
