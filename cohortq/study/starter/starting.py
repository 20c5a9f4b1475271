"""Reading a file, and drafting a spec of which all that is not commented out is valid."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from cohortq.common.notes import Note
from cohortq.data.sources import Sources
from cohortq.errors import CohortqError
from cohortq.spec.schema import Data
from cohortq.study.preparation import prepare_study
from cohortq.study.starter.columns import Profile
from cohortq.study.starter.draft import Analysis, Draft
from cohortq.study.starter.guesses import guess


class Start(NamedTuple):
    rows: int
    columns: list[Profile]
    notes: list[Note]
    text: str  # of the spec
    faults: dict[str, str]  # why each analysis that is commented out would be refused
    is_valid: bool


def study_name(file: Path) -> str:
    name = re.sub(r"[^\w-]+", "_", file.name.partition(".")[0]).strip("_")
    return name if name and not name.isdigit() else f"study{name}"


def first_spec(file: Path, spec_path: Path, sheet: str | None) -> Start:
    notes: list[Note] = []
    data = Data(path=str(file), sheet=sheet)
    table = Sources(data, Path(), set(), notes).from_file(data, "data")
    columns = [Profile(name, column) for name, column in table.columns.items()]
    source = {"path": _from_spec(file, spec_path)} | ({"sheet": sheet} if sheet else {})
    draft = Draft(study_name(spec_path), source, guess(columns), table.columns)
    analyses = draft.analyses()

    def fault(some: Mapping[str, Analysis]) -> str | None:
        try:
            study = prepare_study(tomllib.loads(draft.text(some, {})), {"data.path": str(file)})
        except CohortqError as error:
            return str(error).removeprefix("spec: ")
        notes.extend(note for note in study.plan.doubts() if note.level == "warning")
        return None

    faults = {}
    if analyses and fault(analyses):
        faults = {name: reason for name in analyses if (reason := fault({name: analyses[name]}))}
    return Start(
        table.size, columns, notes, draft.text(analyses, faults), faults, len(faults) < len(analyses)
    )


def _from_spec(file: Path, spec_path: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), spec_path.resolve().parent)).as_posix()
    except ValueError:  # they are on two drives of Windows
        return file.resolve().as_posix()
