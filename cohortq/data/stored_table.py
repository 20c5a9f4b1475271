"""Using again a table that was stored with a study: its columns are typed, and any periods are built."""

from pathlib import Path
from typing import Any

from cohortq.common.encoding import read_bytes
from cohortq.errors import InputError, located
from cohortq.readers import stored
from cohortq.readers.table import Table
from cohortq.spec.schema import Source, Spec
from cohortq.spec.words import endings, needs_exact_times, words_of

Recipe = dict[str, Any]
_START_AGAIN = "Change the original spec, and run that on the original files."


def recipe_of(spec: Spec) -> Recipe:
    """What of a spec was settled for good when its table was made."""
    data = spec.data
    periods_of = data.jobs or data.wide
    if periods_of is None:
        return {"keys": data.model_dump(include={"jobs", "wide", "id"}), "events": {}, "exact_times": False}
    keys = data.model_dump(include={"jobs", "wide", "id", "time", "entry", "exit"})
    events = sorted({*endings(spec.analyses), *periods_of.events})
    return {
        "keys": keys,
        "events": {name: data.derive.get(name) for name in events},
        "exact_times": needs_exact_times(spec),
    }


def require_same_recipe(spec: Spec, made_by: Recipe) -> None:
    """A change that only reading the files again could honour must not be ignored."""
    for key in Source.model_fields.keys() - {"path"}:
        if getattr(spec.data, key):
            raise InputError(f"data.{key}: the stored data have been read already. {_START_AGAIN}")
    wanted = recipe_of(spec)
    for key, value in made_by["keys"].items():
        if wanted["keys"].get(key) != value:
            raise InputError(f"data.{key}: the stored rows were built from it. {_START_AGAIN}")
    for name, source in wanted["events"].items():
        if (name, source) not in made_by["events"].items():
            raise InputError(f"the stored periods were not built with this event, '{name}'. {_START_AGAIN}")
    if former := (made_by["events"].keys() - wanted["events"].keys()) & words_of(spec):
        raise InputError(
            f"'{min(former)}' was an event when the periods were built, so it is 0 on all but each person's last row. "
            + _START_AGAIN
        )
    if wanted["exact_times"] and not made_by["exact_times"]:
        raise InputError(f"the stored periods lack the exact times that `rates` needs. {_START_AGAIN}")


def read_exported(spec: Spec, folder: Path) -> Table:
    """The file that `cohortq export` wrote."""
    if spec.data.path is None:
        raise InputError("data.exported: there is no `path`. Add it, or remove `exported`.")
    with located(f"data.path: {folder / spec.data.path}"):
        try:
            table, recipe = stored.from_export(read_bytes(folder / spec.data.path))
        except stored.Damaged:
            raise InputError(
                "this is not a file as `cohortq export` wrote it. Export it again, or remove `exported`."
            ) from None
    require_same_recipe(spec, recipe)
    return table
